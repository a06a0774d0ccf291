"""The work of `aoii compare` and `aoii.compare`: from their options to runs, results and files."""

from collections.abc import Iterator
from contextlib import chdir, nullcontext
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
import numpy as np

from aoii.cli.keywords import KeywordCommand
from aoii.cli.options import refuse_two_prices
from aoii.cli.progress import progress_bar
from aoii.cli.replay import load_subject
from aoii.config.file import load_testbed
from aoii.config.table import read_table
from aoii.errors import UserError
from aoii.lab.compare import record, report, sweeps
from aoii.lab.compare.objects import PREFIX
from aoii.lab.compare.runs import Comparison, Contender, compare, only_nodes
from aoii.lab.demo import testbeds
from aoii.lab.simulation.rivals import RIVALS
from aoii.lab.simulation.workers import Workers
from aoii.model.parameters import check
from aoii.outputs.files import making_folder
from aoii.recordings import ReadOptions, load_link_trace
from aoii.recordings.matrix_file import load_matrix

# The paper's setting, in which polling pays.
_STATES, _R, _PAPER_SUCCESS, _POLL_COST = 5, 0.1, 0.5, 8
_SUCCESS = 0.8
_SLOT_MS = 60_000
_SLOTS = 10_000
_MOST_POLICIES = 20
_LEARNING = ("r", "poll_cost", "polls_per_day", "sample_cost", "heartbeat", "period")
# These change no figure, so they are not recorded and may be given beside --rerun.
_DELIVERY = ("out", "json", "workers", "rerun")


@dataclass(frozen=True, repr=False)
class Compared:
    """What `aoii.compare` returns. It prints as the command's table."""

    rows: list[dict[str, Any]]
    """A flat dict for each policy at each point: the swept settings, `policy` and the figures."""
    json: dict[str, Any]
    """What `--json` prints."""
    table: str

    def __repr__(self) -> str:
        return self.table


@dataclass
class Study:
    """One use of the command: a comparison at each point of a grid."""

    command: KeywordCommand
    keywords: dict[str, Any]
    objects: dict[str, Any] = field(default_factory=dict)
    """The policies and schedulers that were given as Python objects, by name."""
    _read: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    _warned: set[str] = field(default_factory=set)

    def run(self) -> Compared:
        out, workers, rerun = (self.keywords[name] for name in ("out", "workers", "rerun"))
        if rerun is None:
            return self._run(out and Path(out), workers)
        recorded, folder = record.read(Path(rerun))
        if {name.removeprefix(PREFIX) for name in self.objects} != recorded["objects"].keys():
            raise UserError(
                "Policies and schedulers that were Python objects, and only those, must be given "
                f"again to aoii.compare. {rerun} has {list(recorded['objects']) or 'none'}."
            )
        unset = self.command.context_for({}).meta["keywords"]
        for name in unset.keys() - {*_DELIVERY, *(("policy", "scheduler") if self.objects else ())}:
            if self.keywords[name] != unset[name]:
                flag = "the files" if name == "files" else f"--{name.replace('_', '-')}"
                raise UserError(f"--rerun takes every setting from its record. Leave out {flag}.")
        out = out and Path(out).absolute()
        with chdir(folder):
            for change in record.changes(recorded, self.objects):
                self._warn(change)
            self.keywords = self.command.context_for(recorded["settings"]).meta["keywords"]
            compared = self._run(out, workers)
        if compared.rows == recorded["rows"]:
            click.echo("The figures are the same as in the record.", err=True)
        else:
            self._warn("the figures differ from those in the record.")
        return compared

    def _run(self, out: Path | None, workers: int | None) -> Compared:
        points = sweeps.grid(self.keywords["sweep"] or ())
        runs, paths, first, is_live = 0, set[Path](), None, False
        for given, comparison in self._comparisons(points):  # all are checked before any runs
            comparison.check()
            first, is_live = first or comparison, is_live or comparison.on == "boards"
            runs += comparison.runs * len(comparison.policies)
            if out:
                named = given.testbed_path, given.link_trace, given.matrix_path, *given.files
                paths.update(filter(None, named), record.files_of(comparison))
        assert first
        digests = record.digests(sorted(paths))

        # Only each point's summary is kept, so that memory does not grow with the grid.
        sweep = []
        with (
            making_folder(out) if out else nullcontext(),
            Workers(1 if is_live or runs == 1 or self.objects else workers) as pool,
            progress_bar("Comparing", runs) as on_run,
        ):
            comparisons = (comparison for _, comparison in self._comparisons(points))
            for point, results in zip(points, compare(comparisons, pool, on_run), strict=True):
                sweep.append(({"settings": point} if point else {}) | report.as_json(results))
                for limit in sorted(results.overloads):
                    self._warn(
                        f"the model ran each node alone, and they sent more than the gateway's "
                        f"{limit} would allow. Give --scheduler whittle, or --on firmware."
                    )
        rows = [row for point in sweep for row in report.as_rows(point)]
        if out:
            written = report.write_sweep(out, sweep) if point else report.write_files(out, results)
            kept = {
                "settings": {k: v for k, v in self.keywords.items() if k not in _DELIVERY},
                "first_testbed": first.content
                | {k: v for k, v in first.settings.items() if v is not None},
                "seeds": [first.seed_of(run) for run in range(first.runs)],
                "versions": record.versions(),
                "files": digests,
                "objects": record.object_digests(self.objects),
                "rows": rows,
            }
            written.append(record.write(out, kept))
            click.echo(f"Wrote {len(written)} files to {click.format_filename(out)}.", err=True)
        if not point:
            return Compared(rows, sweep[0], "\n".join(report.as_lines(results)))
        common = ("on", "runs", "slots", "slot_ms", "seed", "success", "nodes")
        same = {k: sweep[0][k] for k in common if all(each[k] == sweep[0][k] for each in sweep)}
        return Compared(rows, same | {"sweep": sweep}, "\n".join(report.sweep_as_lines(sweep)))

    def _comparisons(self, points: list[sweeps.Point]) -> Iterator[tuple[Any, Comparison]]:
        """The checked options and the comparison at each point, made as they are needed."""
        for point in points:
            labels = sweeps.freed(self.keywords["policy"] or (), point)
            keywords = sweeps.at_point(self.keywords | {"policy": labels}, point)
            given = SimpleNamespace(**self.command.context_for(keywords).params)
            given.read_options = ReadOptions(
                **{f.name: getattr(given, f.name) for f in fields(ReadOptions)}
            )
            _check_request(given)
            yield given, self._comparison(given, labels)

    def _comparison(self, given: Any, labels: list[str]) -> Comparison:
        settings = {name: getattr(given, name) for name in _LEARNING}
        recorded, slots = None, given.slots or _SLOTS
        if given.testbed_path:
            settings["slot"] = given.slot_ms and f"{given.slot_ms}ms"
            content = self._testbed_content(given, settings)
        else:
            slot_ms, count = given.slot_ms or _SLOT_MS, given.nodes or 1
            if given.files:
                how = given.files, given.read_options, given.states, given.tolerances, given.slot_ms
                subject = self._once(load_subject, *how)
                recorded, slot_ms = subject.truth, subject.recording.slot_ms
                slots = min(given.slots or len(recorded), len(recorded))
                node = testbeds.subject_node(subject)
            elif given.matrix_path:
                matrix = self._once(load_matrix, given.matrix_path).matrix
                rows = (matrix + np.diag(~matrix.any(axis=1))).tolist()  # a row of zeros stays
                node = {"source": {"kind": "synthetic", "matrix": rows, "seed": 0}}
            else:
                check(states=given.states or _STATES, r=given.r or _R)
                (node,) = testbeds.synthetic_nodes(given.states or _STATES, [given.r or _R], 0)
            # Those that are made for a battery are compared on one.
            on_battery = any(p.partition("(")[0] in ("adaptive", *RIVALS) for p in given.policies)
            node["sleep"] = given.sleep or ("deep" if on_battery else "never")
            content = testbeds.demo_content([deepcopy(node) for _ in range(count)], slot_ms)
            content["poll_cost"] = _POLL_COST

        success, is_real = given.success, given.on == "boards"
        if success is None:
            has_source = given.files or given.testbed_path
            usual = content.get("success", _SUCCESS if has_source else _PAPER_SUCCESS)
            success = 1.0 if given.link_trace or is_real else usual
        elif content.get("success", success) != success:
            self._warn(
                f"the policies are told the success of {given.testbed_path}, {content['success']}, "
                "whatever the link's is. Take it out of the file to tell them the link's."
            )
        comparison = Comparison(
            content={"horizon": slots} | content,
            origin=str(given.testbed_path or "compare"),
            settings=settings,
            recorded=recorded,
            policies=dict(_contenders(labels, given.policies, given.schedulers)),
            on=given.on,
            slots=slots,
            runs=given.runs,
            seed=given.seed,
            success=success,
            link_trace=given.link_trace and self._once(load_link_trace, given.link_trace),
            bursts=given.bursts,
        )
        if not comparison.open_share:
            raise UserError(
                "The link delivers no frame. Give a --link-trace in which some arrive, "
                "or --bursts that end."
            )
        if given.learn_success or (is_real and given.success is None):
            return comparison
        told = {"success": success * comparison.open_share}
        return replace(comparison, content=told | comparison.content)

    def _testbed_content(self, given: Any, settings: dict[str, Any]) -> dict[str, Any]:
        """What the testbed's file holds, with only the nodes that were asked for."""
        path = given.testbed_path
        testbed = self._once(load_testbed, path, settings, key=path)  # which also warns
        nodes = [testbed.node(name) for name in given.names] or testbed.nodes
        if (given.nodes or 0) > len(nodes):
            raise UserError(f"--nodes takes the first nodes of {path}. Give at most {len(nodes)}.")
        content: dict[str, Any] = self._once(read_table, path).content
        return only_nodes(content, nodes[: given.nodes]) if given.names or given.nodes else content

    def _once(self, read: Any, *arguments: Any, key: Any = None) -> Any:
        """Calls `read`, unless its last call had the same arguments or the same `key`."""
        key = key or arguments
        if self._read.get(read.__name__, (None,))[0] != key:
            self._read[read.__name__] = key, read(*arguments)
        return self._read[read.__name__][1]

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            click.echo(f"Warning: {text}", err=True)


def _contenders(
    labels: list[str], policies: tuple[str, ...], schedulers: tuple[str, ...]
) -> Iterator[tuple[str, Contender]]:
    """Each policy under each scheduler. A policy keeps its label when its options are swept."""
    for label, policy in zip(labels, policies, strict=True):
        for scheduler in schedulers or (None,):
            name = f"{label} / {scheduler}" if len(schedulers) > 1 else label
            yield name.replace(PREFIX, ""), Contender(policy, scheduler)


def _check_request(given: Any) -> None:
    """Refuses options that do not go together."""
    if not 1 <= len(given.policies) * max(len(given.schedulers), 1) <= _MOST_POLICIES:
        raise UserError(
            f"Name 1 to {_MOST_POLICIES} policies, as in --policy markov --policy symmetric. "
            "Each counts once for each --scheduler."
        )
    if len(set(given.policies)) < len(given.policies):
        raise UserError("A --policy is given twice. Name each once.")
    refuse_two_prices(given.polls_per_day, given.poll_cost is not None)
    if given.on == "boards" and not given.testbed_path:
        raise UserError("--on boards needs the file of those boards. Give --testbed FILE.")
    if given.names and not given.testbed_path:
        raise UserError("--node picks nodes of a testbed. Give --testbed FILE.")
    if sum(map(bool, (given.files, given.testbed_path, given.matrix_path))) > 1:
        raise UserError("Compare on one of a recording, --matrix and --testbed, not on both.")
    if not given.files and (given.tolerances or given.read_options != ReadOptions()):
        raise UserError(
            "The options for a recording need its files. Give them, or leave those out."
        )
    for name in ("states", "r", "sleep"):
        if getattr(given, name) and given.testbed_path:
            raise UserError(f"The testbed file describes its nodes, so leave out --{name}.")
        if getattr(given, name) and given.matrix_path and name != "sleep":
            raise UserError(f"--matrix describes the whole source, so leave out --{name}.")
