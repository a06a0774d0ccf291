"""Draws the overview and the page of a node, from the status and the store."""

from collections.abc import Generator
from functools import partial
from itertools import islice
from typing import Any

from aoii.config.spec import NodeSpec
from aoii.durations import DAY_MS
from aoii.outputs.export import csv_lines
from aoii.outputs.report.digest import digest
from aoii.outputs.report.figures import figures_of
from aoii.outputs.report.truth import true_course
from aoii.outputs.web.conditions import condition_of, trouble_first
from aoii.outputs.web.journal import Journal
from aoii.outputs.web.renderer import Renderer
from aoii.outputs.web.sparklines import Sparkline, sparkline
from aoii.outputs.web.templating import render
from aoii.service.service import Service
from aoii.service.status import Status
from aoii.store.history import History, Series, read_history

SPANS_MS = {
    "hour": DAY_MS // 24,
    "6h": DAY_MS // 4,
    "day": DAY_MS,
    "week": 7 * DAY_MS,
    "month": 31 * DAY_MS,
    "year": 365 * DAY_MS,
}
USUAL_SPAN = "day"
# These bound the time that a page takes, however much is stored.
MOST_CONTACTS = 10_000
MOST_TRUE_VALUES = 250_000
_SPARKLINE_CONTACTS_IN_ALL = 10_000
_POINTS, _TRUE_POINTS = 500, 1500
_CSV_ROWS_AT_ONCE = 500


class Pages:
    """All but its making runs in the renderer's thread."""

    def __init__(
        self, service: Service, journal: Journal, renderer: Renderer, speed: float
    ) -> None:
        self._service = service
        self._journal = journal
        self._renderer = renderer
        self._speed = speed

    def overview(self) -> str:
        status = self._service.status
        sparklines = self._renderer.recent("sparklines", partial(self._sparklines, status))
        return self._render(
            "overview.html",
            status,
            rows=trouble_first(status),
            sparklines=sparklines,
            notices=self._journal.notices(12),
        )

    def node(self, status: Status, node: NodeSpec, span: str) -> str:
        each = status.nodes[node.name]
        return self._render(
            "node.html",
            status,
            each=each,
            condition=condition_of(each, status),
            history=self._renderer.recent((node, span), partial(self._history, status, node, span)),
            notices=self._journal.notices(12, node.name),
        )

    def csv(self, node: NodeSpec) -> Generator[bytes, None, None]:
        """All of a node's readings, as `aoii export` writes them to a file."""
        with read_history(self._service.store_path) as history:
            names = {series.name for series in history.series()}
            chosen = history.series((node.name,)) if node.name in names else []
            lines, encoding = csv_lines(history, chosen), "utf-8-sig"
            while chunk := "".join(islice(lines, _CSV_ROWS_AT_ONCE)):
                yield chunk.encode(encoding)
                encoding = "utf-8"

    def _render(self, template: str, status: Status, **context: Any) -> str:
        return render(
            template,
            status=status,
            now_ms=self._service.unix_ms(),
            speed=self._speed,
            can_reload=self._service.can_reload,
            **context,
        )

    def _sparklines(self, status: Status) -> dict[str, Sparkline]:
        most_contacts = min(_SPARKLINE_CONTACTS_IN_ALL // len(status.nodes), _POINTS)
        with read_history(self._service.store_path) as history:
            slots = _last_slots(status, DAY_MS)
            return {
                name: line
                for name, series in _present_series(history, status).items()
                if (line := sparkline(history, series, slots, most_contacts))
            }

    def _history(self, status: Status, node: NodeSpec, span: str) -> str:
        context: dict[str, Any] = {"figures": None}
        with read_history(self._service.store_path) as history:
            if series := _present_series(history, status).get(node.name):
                asked = _last_slots(status, SPANS_MS[span])
                first_slot, last_slot, _ = history.extent(series)
                # The store may be a moment ahead of the status.
                slots = range(max(asked.start, first_slot), max(asked.stop, last_slot + 1))
                found = digest(history, series, _POINTS, slots, MOST_CONTACTS)
                is_too_long = (
                    found.sampling_slots > 1 or len(slots) * len(node.values) > MOST_TRUE_VALUES
                )
                truth = None if is_too_long else true_course(history, series, _TRUE_POINTS, slots)
                context = {
                    "found": found,
                    "figures": figures_of(found, True, truth),
                    "is_cut": first_slot > asked.start,
                    "hides_truth": is_too_long and any(r.knows_truth for r in history.runs(series)),
                }
        return render("history.html", node=node, span=span, spans=SPANS_MS, **context)


def _last_slots(status: Status, span_ms: int) -> range:
    end_slot = max(status.slot, 0) + 1
    return range(end_slot - max(span_ms // status.testbed.slot_ms, 2), end_slot)


def _present_series(history: History, status: Status) -> dict[str, Series]:
    """The series of each node that has had a contact under its present settings."""
    return {
        series.name: series
        for series in history.series()
        if (each := status.nodes.get(series.name))
        and (series.slot_ms, series.values) == (status.testbed.slot_ms, each.node.values)
    }
