"""Several policies on one testbed, each on the same sources and losses, many times over.

A run is played in the model, through the firmware on simulated boards, or on real boards. The
first two make the same draws, so a policy meets the same run in either.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from itertools import tee
from math import inf, nan
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoii.config.energy import Hardware
from aoii.config.file import parse_testbed
from aoii.config.spec import NodeSpec, Testbed
from aoii.config.timetable import offsets_ms
from aoii.core.battery import Steward
from aoii.core.events import Contact, Event, Polled
from aoii.core.learner import make_node_learner
from aoii.core.truth import known_truth
from aoii.errors import UserError
from aoii.lab.bench import Bench
from aoii.lab.channel import Channel
from aoii.lab.demo.testbeds import play_recording
from aoii.lab.simulation import sharing
from aoii.lab.simulation.loop import Transmission
from aoii.lab.simulation.outcome import SampleLog, SamplePath, play, round_trip_success, score
from aoii.lab.simulation.rivals import Rival
from aoii.lab.simulation.statistics import Estimate
from aoii.lab.simulation.workers import Workers
from aoii.lab.simulation.worlds import RecordedWorld, SeededLink
from aoii.model.candidates import Floats
from aoii.policies.adaptive import Adaptive
from aoii.policies.interface import Adapter
from aoii.policies.modes import MODES
from aoii.policies.registry import check_limits
from aoii_protocol.synthetic import MAX_SEED, SOURCE, draw

_CURVE_POINTS = 200
# Nodes that share a channel in the model have all their slots in memory at once.
_MOST_SHARED_SLOTS = 30_000_000


class Contender(NamedTuple):
    policy: str
    """The name of a policy, of a rival, or of a mode such as "watch"."""
    scheduler: str | None
    """With None, the model runs each node by itself, and boards have the monitor's scheduler."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """All that decides the runs at one point of a sweep."""

    content: dict[str, Any]
    """What the testbed's file holds."""
    origin: str
    settings: dict[str, Any]
    """What takes the place of the file's settings, for every policy."""
    recorded: NDArray[Any] | None
    """The truth of every node, slot by slot, if they follow a recording."""
    policies: dict[str, Contender]
    """By the name that the results give each."""
    on: Literal["model", "firmware", "boards"]
    slots: int
    runs: int
    seed: int
    success: float
    """The chance of a round trip where neither the trace nor an outage loses it."""
    link_trace: NDArray[np.bool_] | None
    bursts: tuple[float, float] | None

    @property
    def first(self) -> str:
        return next(iter(self.policies))

    @property
    def open_share(self) -> float:
        """The share of slots in which neither the link trace nor an outage loses packets."""
        begin, end = self.bursts or (0, 0)
        traced = 1.0 if self.link_trace is None else float(self.link_trace.mean())
        return traced * (end / (begin + end) if begin else 1)

    def testbed(self, name: str, run: int = 0) -> Testbed:
        """The testbed under one policy. Simulated boards get other chains in each run."""
        content, policy = deepcopy(self.content), self.policies[name].policy
        if self.on != "boards":
            _reseed_chains(content, self.seed + run)
        chosen: dict[str, Any] = {"mode": "poll", "policy": policy}
        if policy in MODES:
            chosen = {"mode": policy}
        elif self.rival(name):  # it needs only the nodes' sources and boards
            chosen = {"mode": "adaptive"}
        testbed = parse_testbed(content, self.settings | chosen, self.origin)
        for node in testbed.nodes:  # a chain makes no draw for slot −1
            node.policy_options["seed"] = draw(self.seed_of(run), node.id, -1, SOURCE)
        return testbed

    def rival(self, name: str) -> Rival | None:
        period = self.settings.get("period") or self.content.get("period")
        return Rival.named(self.policies[name].policy, period)

    def seed_of(self, run: int) -> int:
        return (self.seed + run) % (MAX_SEED + 1)

    def channel(self, run: int) -> Channel:
        seed, trace = self.seed_of(run), None
        if self.link_trace is not None:
            start = np.random.default_rng(seed).integers(len(self.link_trace))
            trace = np.roll(self.link_trace, -start).tolist()
        return Channel(seed=seed, success=self.success, link_trace=trace, bursts=self.bursts)

    def scored_nodes(self, testbed: Testbed) -> list[NodeSpec]:
        return [node for node in testbed.nodes if self.recorded is not None or known_truth(node)]

    def check(self) -> None:
        """Raises a `UserError` for any setting that would make a run fail, or that it ignores."""
        if self.on == "boards" and any(map(self.rival, self.policies)):
            raise UserError("timer and delta exist only in the model. Leave out --on boards.")
        for name, (_, scheduler) in self.policies.items():
            testbed = self.testbed(name)
            if scheduler:
                sharing.ranking(scheduler)
                listen = all((n.mode, n.sleep) == ("poll", "never") for n in testbed.nodes)
                if self.rival(name) or (self.on == "model" and not listen):
                    raise UserError(
                        "The model shares a channel only among polled nodes that never sleep. "
                        "Leave out --scheduler, or use --on firmware without timer and delta."
                    )
                if self.on == "model" and len(testbed.nodes) * self.slots > _MOST_SHARED_SLOTS:
                    raise UserError(
                        f"With --scheduler, nodes times slots may be at most "
                        f"{_MOST_SHARED_SLOTS:,}. Give fewer --slots and more --runs."
                    )
            if not self.scored_nodes(testbed):
                raise UserError(
                    f"No node of {self.origin} has true values that are known, so none can be "
                    "scored. Give one a sensor of kind synthetic or trace, or compare on a "
                    "recording."
                )
            for node in testbed.nodes:
                try:
                    make_node_learner(node, testbed.slot_ms, self.slots)
                    if node.mode in ("poll", "auto"):
                        check_limits(node.policy, node.policy_options)
                except UserError as error:
                    hint = " --node picks the nodes to compare on." * (len(testbed.nodes) > 1)
                    raise UserError(f"{error}{hint}") from error
                is_steered = node.battery and node.battery.days and node.mode != "adaptive"
                if self.on == "model" and is_steered:
                    raise UserError(
                        f"The model does not steer node {node.name!r} by its battery's days. "
                        "Use --on firmware, or give --poll-cost."
                    )

    @property
    def aoii_grid(self) -> NDArray[np.int64]:
        """The values at which the distribution of AoII is kept: all small ones, then sparser."""
        spaced = np.geomspace(1, self.slots, _CURVE_POINTS).round().astype(np.int64)
        return np.union1d(np.arange(min(self.slots, 50)), spaced)

    @property
    def slot_grid(self) -> NDArray[np.int64]:
        """The slots at which thresholds are kept."""
        return np.unique(np.linspace(0, self.slots - 1, _CURVE_POINTS).round().astype(np.int64))


def only_nodes(content: dict[str, Any], nodes: Sequence[NodeSpec]) -> dict[str, Any]:
    """What a testbed's file would hold if it had only these nodes, and their gateways."""
    kept = {"nodes": {n.name for n in nodes}, "gateways": {n.gateway.name for n in nodes}}
    return content | {
        key: {name: table for name, table in content[key].items() if name in names}
        for key, names in kept.items()
        if key in content
    }


def _reseed_chains(table: Any, shift: int) -> None:
    if not isinstance(table, dict):
        return
    is_chain = str(table.get("kind")).casefold() == "synthetic"
    if is_chain and isinstance(seed := table.get("seed", 0), int):
        table["seed"] = (seed + shift) % (MAX_SEED + 1)
    for inner in table.values():
        _reseed_chains(inner, shift)


class Figures(NamedTuple):
    """One node's means in one run. Ages are in slots."""

    cost: float
    mean_aoii: float
    share_wrong: float
    transmission_rate: float
    current_ma: float | None
    """None where it is not known."""
    mean_aoi: float
    peak_aoi: float | None
    """None with fewer than two readings."""


class NodeRun(NamedTuple):
    """How one node did in one run."""

    node: str
    figures: Figures
    aoii_cdf: Floats
    """The share of slots whose AoII is at most each of `aoii_grid`."""
    thresholds: Floats
    """The threshold in force at each of `slot_grid`: infinite for never, and NaN for none."""


@dataclass(frozen=True)
class Results:
    comparison: Comparison
    runs: dict[str, list[list[NodeRun]]]
    """By policy, run and scored node."""
    overloads: set[str]
    """The limits of the shared channel that were broken by nodes which each ran alone."""

    def values(self, policy: str, figure: str) -> Floats:
        """A figure in each run, as the mean over the nodes that have it. NaN if none does."""
        by_node = [[getattr(each.figures, figure) for each in run] for run in self.runs[policy]]
        known = np.ma.masked_invalid(np.array(by_node, float))
        return np.asarray(known.mean(axis=1).filled(np.nan))

    def estimate(self, policy: str, figure: str) -> Estimate | None:
        values = self.values(policy, figure)
        return None if np.isnan(values).any() else Estimate.of(values)

    def difference(self, policy: str, other: str) -> Estimate:
        """How much more `policy` costs than `other`, paired by run."""
        return Estimate.of(self.values(policy, "cost") - self.values(other, "cost"))

    def aoii_cdf(self, policy: str) -> Floats:
        shares = [each.aoii_cdf for run in self.runs[policy] for each in run]
        return np.asarray(np.mean(shares, axis=0))

    def threshold_quartiles(self, policy: str) -> Floats:
        """The lower quartile, median and upper quartile over the runs, for the first node."""
        ordered = np.sort([run[0].thresholds for run in self.runs[policy]], axis=0)
        # NaN sorts last. Quantiles are picked and not interpolated, since some are infinite.
        last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=0) - 1, 0)
        places = np.outer([0.25, 0.5, 0.75], last).round().astype(int)
        return np.take_along_axis(ordered, places, axis=0)


def compare(
    comparisons: Iterable[Comparison], workers: Workers, on_run: Callable[[], None]
) -> Iterator[Results]:
    """Yields the results of each comparison, while the workers go on with the next."""
    planned, collected = tee(comparisons)
    done = workers.map(_run, ((each, *job) for each in planned for job in _jobs(each)))
    for comparison in collected:
        results = Results(comparison, {name: [] for name in comparison.policies}, set())
        for name, _ in _jobs(comparison):
            run, overloads = next(done)
            results.runs[name].append(run)
            results.overloads.update(overloads)
            on_run()
        yield results


def _jobs(comparison: Comparison) -> Iterator[tuple[str, int]]:
    """Each policy and run to play. The policies take turns, so slow drift affects all alike."""
    return ((name, run) for run in range(comparison.runs) for name in comparison.policies)


def _run(job: tuple[Comparison, str, int]) -> tuple[list[NodeRun], set[str]]:
    """One run of one policy: how each scored node did, and which shared limits they broke."""
    comparison, name, run = job
    testbed, channel = comparison.testbed(name, run), comparison.channel(run)
    nodes, scheduler = comparison.scored_nodes(testbed), comparison.policies[name].scheduler
    if rival := comparison.rival(name):
        return [_as_rival(comparison, rival, run, node, channel) for node in nodes], set()
    if comparison.on != "model":
        is_real = comparison.on == "boards"
        with Bench(testbed, channel, None) if is_real else Bench.virtual(testbed, channel) as bench:
            return _on_bench(comparison, bench, nodes, scheduler), set()
    if scheduler:
        shared = dict(_sharing(comparison, testbed, channel, scheduler))
        return [shared[node] for node in nodes], set()
    runs, sent = zip(*(_alone(comparison, node, channel) for node in nodes), strict=True)
    return list(runs), sharing.overloads(testbed, dict(zip(nodes, sent, strict=True)))


def _alone(
    comparison: Comparison, node: NodeSpec, channel: Channel
) -> tuple[NodeRun, NDArray[np.bool_]]:
    """A node's run in the model with the channel to itself, and the slots in which it sent."""
    world, slot_ms = _TestbedWorld(comparison, node, channel), node.slot_ms
    learner = make_node_learner(node, slot_ms, comparison.slots)
    if isinstance(learner, Adaptive):
        Steward(node, slot_ms).steer(learner)
    else:
        learner = _StartedLive(learner)
    path = play(learner, world, node.heartbeat_slots, slot_ms=slot_ms, sleeps=node.sleep != "never")

    # A threshold is the number of silent slots from a reply to the next poll.
    sent_in = np.flatnonzero(path.sent)
    next_slot = learner.next_poll(comparison.slots)
    silences = np.diff(sent_in, append=inf if next_slot is None else next_slot) - 1
    thresholds = np.where(path.reported[sent_in] | learner.adapts, np.nan, silences)
    heard = path.delivered[sent_in]
    changes = zip(sent_in[heard], thresholds[heard], strict=True)
    return _of_path(comparison, node, world, path, path.current_ma, changes), path.sent


def _sharing(
    comparison: Comparison, testbed: Testbed, channel: Channel, scheduler: str
) -> Iterator[tuple[NodeSpec, NodeRun]]:
    """Each node's run in the model, under its gateway's turns and duty cycle."""
    for gateway in filter(testbed.nodes_of, testbed.gateways):
        offsets, nodes = offsets_ms(testbed, gateway), testbed.nodes_of(gateway)
        worlds = {node: _TestbedWorld(comparison, node, channel) for node in nodes}
        logs = {node: SampleLog(world) for node, world in worlds.items()}
        players = [sharing.Player(n, offsets[n.id], logs[n], worlds[n].rows) for n in nodes]
        sent: dict[NodeSpec, list[Transmission]] = {node: [] for node in nodes}
        readings = _Readings(nodes)
        for poll in sharing.share_channel(gateway, players, comparison.slots, scheduler):
            sent[poll.node].append(Transmission(poll.slot, "poll", poll.reply, poll.answered))
            readings.note(poll)
        for node, world in worlds.items():
            path = score(world, sent[node], np.frombuffer(logs[node].sampled, bool))
            changes = readings.thresholds[node.name]
            yield node, _of_path(comparison, node, world, path, path.current_ma, changes)


def _as_rival(
    comparison: Comparison, rival: Rival, run: int, node: NodeSpec, channel: Channel
) -> NodeRun:
    """Plays a rival in the model, since it has no firmware. Its phase differs in each run."""
    world = _TestbedWorld(comparison, node, channel)
    path = rival.play(world, node.slot_ms, run * rival.period // comparison.runs)
    return _of_path(comparison, node, world, path, partial(rival.current_ma, path.outcome()), [])


def _of_path(
    comparison: Comparison,
    node: NodeSpec,
    world: RecordedWorld,
    path: SamplePath,
    current_of: Callable[[Hardware, int, float], float],
    threshold_changes: Iterable[tuple[int, float]],
) -> NodeRun:
    """Scores a run in the model."""
    aoii, wrong, sent, samples = path.outcome()
    current_ma = None
    if not node.is_wired:
        current_ma = current_of(Hardware.of(node), node.slot_ms, round_trip_success(world))
    cost = node.weight * aoii + node.poll_cost * sent + node.sample_cost * samples
    ages = _ages(np.flatnonzero(path.delivered), comparison.slots)
    figures = Figures(cost, aoii, wrong, sent, current_ma, *ages)
    return _node_run(comparison, node, figures, path.aoii, threshold_changes)


def _ages(read_in: NDArray[np.int64], slots: int) -> tuple[float, float | None]:
    """The mean Age of Information and its mean peak, from the slots that brought a reading."""
    gaps = np.diff(read_in, prepend=-1, append=slots)
    mean_aoi = float((gaps * (gaps - 1) // 2).sum() / slots)
    return mean_aoi, float(gaps[1:-1].mean() - 1) if len(read_in) > 1 else None


class _StartedLive(Adapter):
    """A learner as the monitor runs it, which polls in every slot until it has a first reading."""

    def next_poll(self, slot: int) -> int | None:
        return slot if self.delivered_in < 0 and not self.watching else super().next_poll(slot)


class _TestbedWorld(RecordedWorld):
    """A node of a testbed, with the truth and the losses that it would meet on simulated boards."""

    def __init__(self, comparison: Comparison, node: NodeSpec, channel: Channel) -> None:
        slots, truth = comparison.slots, comparison.recorded
        if truth is None:
            # A node that is not scored still takes its turns, with values that stand still.
            known = known_truth(node) or (lambda slot: (0,) * len(node.values))
            truth = np.array([known(slot) for slot in range(slots)], float)
        self.rows = rows = truth[:slots].reshape(slots, -1).astype(float)
        followed = None if node.mode == "adaptive" else node.followed
        super().__init__(
            rows if followed is None else rows[:, followed],
            channel.success,
            channel.seed,
            tolerances=[value.slack for value in node.values] if followed is None else None,
        )
        self.first_held = nan
        self._link = SeededLink(channel.success, channel.seed, node.id)
        self._is_traced_loss = partial(channel.is_traced_loss, node.id)
        self._in_outage = partial(channel.in_outage, node.id)
        self.traced_share = comparison.open_share

    def poll_lost(self, slot: int, retry: int = 0) -> bool:
        return self._link.poll_lost(slot, retry) or self._in_outage(slot)

    def reply_lost(self, slot: int, retry: int = 0) -> bool:
        is_lost = self._link.reply_lost(slot, retry)
        return is_lost or self._is_traced_loss(slot) or self._in_outage(slot)


class _Readings:
    """Keeps the slot of each reading among a monitor's events, and the threshold that followed."""

    def __init__(self, nodes: Sequence[NodeSpec]) -> None:
        self.thresholds: dict[str, list[tuple[int, float]]] = {node.name: [] for node in nodes}

    def note(self, event: Event) -> None:
        if isinstance(event, Contact) and event.has_value:
            chosen = inf if event.threshold is None else event.threshold
            change = event.slot, chosen if isinstance(event, Polled) else nan
            self.thresholds[event.node.name].append(change)


def _on_bench(
    comparison: Comparison, bench: Bench, nodes: list[NodeSpec], scheduler: str | None
) -> list[NodeRun]:
    if comparison.recorded is not None:
        for node in nodes:
            play_recording(bench, node, comparison.recorded)
    readings = _Readings(bench.testbed.nodes)
    bench.listeners.append(readings.note)
    for scorer in bench.scorers.values():
        scorer.aoii_by_slot = []
    for dispatcher in bench.monitor.dispatchers:
        dispatcher.scheduler.rank = sharing.ranking(scheduler or "whittle")
    scores = bench.run(comparison.slots)
    runs = []
    for node in nodes:
        total, changes = scores[node.name], readings.thresholds[node.name]
        wrong, sent = total.wrong_slots / total.slots, (total.polls + total.reports) / total.slots
        read_in = np.unique([slot for slot, _ in changes if 0 <= slot < total.slots]).astype(int)
        ages = _ages(read_in, total.slots)
        figures = Figures(total.cost, total.mean_aoii, wrong, sent, total.current_ma, *ages)
        aoii = np.concatenate(bench.scorers[node.name].aoii_by_slot or [])
        runs.append(_node_run(comparison, node, figures, aoii, changes))
    return runs


def _node_run(
    comparison: Comparison,
    node: NodeSpec,
    figures: Figures,
    aoii: NDArray[np.int64],
    threshold_changes: Iterable[tuple[int, float]],
) -> NodeRun:
    """Sums up a node's run, in a size that does not grow with its slots."""
    cdf = np.searchsorted(np.sort(aoii), comparison.aoii_grid, "right") / len(aoii)
    slots, thresholds = np.array([(-inf, nan), *threshold_changes]).T
    in_force = thresholds[np.searchsorted(slots, comparison.slot_grid, "right") - 1]
    return NodeRun(node.name, figures, cdf, in_force)
