"""Baselines: scores that are saved beside the tests, for later runs to be held against."""

import hashlib
import json
import math
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from aoii.core.score import Score
from aoii.drafts import draft_of
from aoii.errors import UserError, suggest
from aoii.model.parameters import Range

FORMAT = 1
RELATIVE_TOLERANCE = 0.05
_EXACT = ("slots", "wrong_replies")
_TOLERANCES = Range(0, math.inf)
_LONGEST_NAME = 100

Figures = dict[str, dict[str, float | None]]
"""Each figure of each node, by their names."""
Tolerance = float | Mapping[str, float] | None


def figures_of(scores: Mapping[str, Score] | Score) -> Figures:
    if isinstance(scores, Score):
        scores = {scores.node.name: scores}
    is_mapping = isinstance(scores, Mapping) and scores
    if not (is_mapping and all(isinstance(each, Score) for each in scores.values())):
        raise UserError("A baseline takes what bench.run() returns, or one score of that.")
    return {name: _figures(score) for name, score in scores.items()}


def _figures(score: Score) -> dict[str, float | None]:
    wrong_replies = score.wrong_replies if score.knows_truth else None
    figures = {"slots": score.slots, "wrong_replies": wrong_replies} | score.figures()
    return {name: float(f"{x:.6g}") if isinstance(x, float) else x for name, x in figures.items()}


class Tolerances:
    """How far each figure may move: by a share of its baseline or by an amount, the greater."""

    def __init__(
        self, names: Collection[str], shares: Tolerance, amounts: Tolerance, ignore: Collection[str]
    ) -> None:
        self._names = names
        self._ignored = [ignore] if isinstance(ignore, str) else list(ignore)
        self._check_names(self._ignored)
        self._shares = self._by_name("rel", shares, RELATIVE_TOLERANCE)
        self._amounts = self._by_name("abs", amounts, 0)

    def differences(self, saved: Figures, found: Figures) -> Iterator[str]:
        """A line for each node or figure that is not as it was saved."""
        for node in sorted(saved.keys() ^ found.keys()):
            yield f"{node}: only the {'baseline' if node in saved else 'run'} has this node"
        for node in (node for node in found if node in saved):
            for name, new in found[node].items():
                if name not in self._ignored and (text := self._compare(name, saved[node], new)):
                    yield f"{node}: {name} {text}"

    def _compare(self, name: str, saved: dict[str, float | None], new: float | None) -> str | None:
        old = saved.get(name)
        if old is None or new is None:
            return None if old == new else f"is {_shown(new)}, and was {_shown(old)}"
        allowed = max(self._shares[name] * abs(old), self._amounts[name])
        if abs(new - old) <= allowed * (1 + 1e-9):
            return None
        change = f" ({new / old - 1:+,.1%})" if old else ""
        return f"is {_shown(new)}, and was {_shown(old)} ± {allowed:.3g}{change}"

    def _by_name(self, what: str, given: Tolerance, usual: float) -> dict[str, float]:
        named = dict(given) if isinstance(given, Mapping) else {}
        self._check_names(named)
        general = usual if given is None or isinstance(given, Mapping) else given
        for value in (general, *named.values()):
            if not _TOLERANCES.holds(value):
                raise UserError(f"{what} must be 0 or more, or a dict of such, not {value!r}.")
        return {name: 0 if name in _EXACT else general for name in self._names} | named

    def _check_names(self, names: Collection[str]) -> None:
        for name in names:
            if name not in self._names:
                hint = suggest(str(name), self._names)
                raise UserError(f"A baseline has no figure {name!r}. {hint}")


def baseline_path(test_file: Path, name: str, is_real: bool) -> Path:
    """Where a test's baseline lies. Real boards have their own, since they score otherwise."""
    safe = re.sub(r"[^A-Za-z0-9_.\[\]-]", "_", name)[:_LONGEST_NAME]
    if safe != name:  # two names must not come to share a file
        safe += "-" + hashlib.sha256(name.encode()).hexdigest()[:8]
    return test_file.parent / "baselines" / test_file.stem / f"{safe}{'.real' * is_real}.json"


def load_baseline(path: Path) -> Figures:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] > FORMAT:
            raise UserError(f"The baseline {path} is from a newer aoii. Upgrade aoii.")
        figures: Figures = content["scores"]
        numbers = [x for node in figures.values() for x in node.values() if x is not None]
        if all(map(math.isfinite, numbers)):
            return figures
        cause = "a figure is not finite"
    except FileNotFoundError:
        raise UserError(f"There is no baseline {path}.") from None
    except UserError:
        raise
    except (OSError, ValueError, OverflowError, RecursionError) as error:
        cause = str(error)
    except (LookupError, TypeError, AttributeError):
        cause = "it does not hold scores"
    raise UserError(f"The baseline {path} cannot be read: {cause}.")


def save_baseline(path: Path, figures: Figures, made_with: dict[str, Any]) -> None:
    content = {"format": FORMAT, "made_with": made_with, "scores": figures}
    path.parent.mkdir(parents=True, exist_ok=True)
    with draft_of(path) as draft:
        draft.write_bytes(json.dumps(content, indent=2, ensure_ascii=False).encode() + b"\n")


def _shown(figure: float | None) -> str:
    return "unknown" if figure is None else f"{figure:,.6g}"
