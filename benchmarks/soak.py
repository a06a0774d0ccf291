"""Nodes of every mode under random faults, reloads and restarts.

It fails on a reading that is wrong or lost, on trouble that is false or missed, and on a node whose
estimated current is over twice its plan: in the whole run, or in its time as a deep sleeper.
"""

import random
import tempfile
import time
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import click

from aoii.config.energy import Hardware, mean_current_ma
from aoii.config.file import parse_testbed
from aoii.config.spec import Testbed
from aoii.core.events import Backfilled, Contact, Event, Notice
from aoii.durations import HOUR_MS
from aoii.lab.channel import Channel, Loss
from aoii.lab.plan import Assumptions, Planner
from aoii.lab.virtual.oscillator import Oscillator
from aoii.lab.virtual.rig import Rig
from aoii.service.monitor import Monitor
from aoii.service.service import Output, Service
from aoii.transport.taps import Fate
from aoii.transport.tasks import Task, Wait
from benchmarks.crowd import pass_over_others
from benchmarks.rows import row

SLOT_MS, HOUR, SUCCESS = 300_000, 12, 0.9  # all times but the first are in slots
ADAPTIVE = {"mode": "adaptive", "within": "20min", "heartbeat": "2h"}
# The temperature is a whole number below this, and so is the index of the state that it is in.
DEGREES = 12
CHIP = {"kind": "tmp117", "sda": 41, "scl": 42}
NUMBER = {"sensors": {"air": CHIP | {"tolerance": 0.3}}}
STATE = {"sensors": {"air": CHIP | {"edges": [n + 0.5 for n in range(DEGREES - 1)]}}}
SETTINGS: list[dict[str, Any]] = [
    NUMBER | ADAPTIVE | {"sleep": "deep"},
    NUMBER | {"mode": "poll", "sleep": "deep", "policy": "fixed", "period": 6},
    NUMBER | {"mode": "watch", "sleep": "light", "heartbeat": "2h"},
    STATE | {"mode": "poll", "sleep": "never", "policy": "fixed", "period": 4},
    NUMBER | ADAPTIVE | {"sleep": "light"},
    NUMBER | {"mode": "poll", "sleep": "deep", "policy": "drift", "poll_cost": 2},
    STATE | {"mode": "auto", "sleep": "deep", "heartbeat": "2h"},
    STATE | ADAPTIVE | {"sleep": "deep", "heartbeat": "1h"},
    NUMBER | {"mode": "watch", "sleep": "deep", "heartbeat": "1h"},
    STATE | {"mode": "poll", "sleep": "light", "policy": "symmetric"},
]
# The temperature jumps after one to three hours, to a value that it has not lately had.
STEP_SLOTS = HOUR, 3 * HOUR
# As docs/monitor.md states it: after the longest wait by a slow clock, three slots and two hours.
GRACE = 3 + 2 * HOUR
# A plan is for the long run. Over less than a week, one power-on or one outage outweighs it.
PLANNED_SLOTS = 7 * 24 * HOUR


def _testbed(settings: dict[str, int]) -> Testbed:
    nodes = {
        name: {"id": id, "board": "heltec-v3"} | SETTINGS[setting]
        for id, (name, setting) in enumerate(settings.items(), start=1)
    }
    content = {"slot": "5min", "radio": {"region": "EU868"}, "nodes": nodes}
    return parse_testbed(content | {"gateways": {"hub": {"board": "heltec-v3"}}})


class Fault(NamedTuple):
    kind: str
    node: str | None
    start: int
    end: int


class Soak(Output):
    """One run. `failures` has what went wrong, and `checked` how often each thing was tried."""

    def __init__(self, nodes: int, hours: int, seed: int, fault_gap_hours: float = 24) -> None:
        self.failures: list[str] = []
        self.checked = Counter(dict.fromkeys(["readings", "steps", "silent slots", "reloads"], 0))
        self.faults: list[Fault] = []
        self.ratios: dict[str, list[float]] = defaultdict(list)
        """Each current that was judged, over its plan, by the span that it is of."""
        self._draw, self._end, self._seed = random.Random(seed), hours * HOUR, seed
        self._gap = fault_gap_hours * HOUR
        self._settings = {f"n{n}": n % len(SETTINGS) for n in range(nodes)}
        self._past_settings: list[dict[str, int]] = []  # for each slot
        self._events: list[Event] = []
        self._steps = {name: self._draw_steps() for name in self._settings}
        # The setting that each node runs, since which slot, and the charge that it had used then.
        self._running = {name: (setting, 0, 0.0) for name, setting in self._settings.items()}
        self._spells: dict[str, list[tuple[int, int, float]]] = defaultdict(list)
        self._waits = dict.fromkeys(self._settings, 2 * HOUR)  # the longest that each was given
        self._rig = Rig(_testbed(self._settings), Channel(success=SUCCESS, seed=seed, corrupt=0.01))

    def show(self, event: Event) -> None:
        self._events.append(event)

    def run(self, store: Path) -> None:
        with self._rig as rig:
            rig.start()
            rig.slots.origin_ms = 0
            self._plan_faults()
            while (slot := self._slot()) < self._end:
                slots = min(self._draw.randint(HOUR, round(self._gap)), self._end - slot)
                with rig.monitor() as monitor:
                    service = Service(monitor, store, [self], lambda: (rig.testbed, rig.keys))
                    reload_slot = slot + self._draw.randint(2, max(slots, 2))
                    monitor.beside.append(partial(self._watch, service, reload_slot))
                    service.run(slots)
                back = self._slot() + self._draw.choice([0, 2, 2 * HOUR])
                # A monitor does not start without a gateway.
                while cuts := [f for f in self._faults_in(back, back, None) if f.kind == "power"]:
                    back = cuts[0].end + 1
                self.faults.append(Fault("restart", None, self._slot(), back))
                while self._slot() < min(back, self._end):
                    rig.clock.wait([], (self._slot() + 1) * SLOT_MS)
            self._count_charge(monitor, self._slot(), is_last=True)
        self._judge_currents()
        self._judge_notices()
        self._judge_readings()

    # The world

    def _slot(self) -> int:
        return int(self._rig.agenda.now_ms // SLOT_MS)

    def _draw_steps(self) -> list[int]:
        steps = [0]
        while steps[-1] < self._end:
            steps.append(steps[-1] + self._draw.randint(*STEP_SLOTS))
        return steps

    def _truth(self, name: str, slot: int | None = None) -> float:
        return bisect(self._steps[name], self._slot() if slot is None else slot) % DEGREES

    def _plan_faults(self) -> None:
        rig, draw = self._rig, self._draw
        for name in (*self._settings, None):
            device, start = rig.devices[name or "hub"], 0
            if name:
                device.sensors.set("air", partial(self._truth, name))
                device.oscillator = Oscillator(draw.uniform(-0.01, 0.01), 0.001)
                pass_over_others(device.radio)
            while (start := start + HOUR + round(draw.expovariate(1 / self._gap))) < self._end:
                kind = draw.choice(["power", "link", "sensor"]) if name else "power"
                end = start + draw.choice([0, 3, HOUR, 6 * HOUR if name else 3 * HOUR])
                self.faults.append(Fault(kind, name, start, end))
                acts: list[Callable[[], None]] = []
                if kind == "link":
                    id = rig.testbed.node(str(name)).id
                    rig.air.channel.script(
                        Loss(fate=Fate.OUTAGE, node_id=id, slots=range(start, end))
                    )
                elif kind == "sensor":
                    acts = [partial(device.sensors.fail, "air", how) for how in ("missing", None)]
                else:
                    acts = [device.power_off, device.power_on]
                late_ms = draw.uniform(0, SLOT_MS - 1000)
                for act, at_ms in zip(acts, (start * SLOT_MS, end * SLOT_MS + 1), strict=False):
                    rig.agenda.at(at_ms + late_ms, act)
                start = end

    def _used_mah(self, name: str) -> float:
        usage, hardware = self._rig.devices[name].usage(), Hardware.of(self._rig.testbed.node(name))
        return usage.total_ms and mean_current_ma(hardware, usage) * usage.total_ms / HOUR_MS

    def _watch(self, service: Service, reload_slot: int) -> Task[None]:
        """Runs in the radio loop. Simulated time stands still during the reload."""
        while True:
            slot = self._slot()
            if slot >= len(self._past_settings):
                self._past_settings += [{**self._settings}] * (slot + 1 - len(self._past_settings))
                self._judge_troubles(service.monitor, slot)
                self._count_charge(service.monitor, slot)
                if slot == reload_slot:
                    for name in self._draw.sample([*self._settings], len(self._settings) // 8):
                        sensors = SETTINGS[self._settings[name]]["sensors"]
                        self._settings[name] = self._draw.choice(
                            [n for n, each in enumerate(SETTINGS) if each["sensors"] == sensors]
                        )
                        self.faults.append(Fault("reload", name, slot, slot))
                    self._rig.testbed = _testbed(self._settings)
                    reload = service.reload()
                    while not reload.done():
                        time.sleep(0.001)
                        yield Wait(self._rig.clock.now_ms())
                    self.checked["reloads"] += bool(reload.result())
            yield Wait((slot + 1) * SLOT_MS)

    # The judges

    def _faults_in(self, first: int, last: int, *nodes: str | None) -> list[Fault]:
        return [f for f in self.faults if f.node in nodes and f.start <= last and f.end >= first]

    def _may_be_troubled(self, name: str, slot: int) -> bool:
        """Whether it has a fault, or has not had the time to be heard since one."""
        since = slot - GRACE - self._waits[name]
        since -= sum(each.end + GRACE - each.start for each in self._faults_in(since, slot, None))
        return any(each.kind != "reload" for each in self._faults_in(since, slot, name))

    def _judge_troubles(self, monitor: Monitor, slot: int) -> None:
        for name, session in monitor.sessions.items():
            if (last := session.estimate.last_heard) and last.kind != "report":
                self._waits[name] = max(self._waits[name], (last.threshold or 0) + 1)
            if session.trouble and not self._may_be_troubled(name, slot):
                self._fail("false trouble", name, slot, session.trouble.text)
            # This runs before the slot's own verdict.
            since = slot - 1 - round(1.03 * self._waits[name]) - GRACE
            is_out = any(
                f.start <= since and f.end > slot for f in self._faults_in(slot, slot, name)
            )
            if is_out and not self._faults_in(slot - 1 - GRACE, slot, None):
                self.checked["silent slots"] += 1
                if not session.trouble:
                    self._fail("missed trouble", name, slot, session.state.name)

    def _judge_notices(self) -> None:
        epoch_ms = self._rig.clock.unix_ms() - self._rig.agenda.now_ms
        for each in self._events:
            if isinstance(each, Notice) and each.is_trouble:
                name, slot = each.subject, int((each.unix_ms - epoch_ms) // SLOT_MS)
                if name in self._settings and not self._may_be_troubled(name, slot):
                    self._fail("false trouble", name, slot, each.text)

    def _judge_readings(self) -> None:
        """Outputs are shown only what is stored. An adaptive node owes each step, if late."""
        told: dict[str, set[int]] = defaultdict(set)
        for each in self._events:
            if isinstance(each, Contact | Backfilled) and each.reading and each.reading.has_value:
                name, value = each.node.name, each.reading.values[0] or 0
                near = range(max(each.slot - 1, 0), each.slot + 2)
                fitting = [slot for slot in near if abs(self._truth(name, slot) - value) < 0.02]
                told[name] |= {bisect(self._steps[name], slot) for slot in fitting}
                self.checked["readings"] += 1
                if not fitting:
                    self._fail(
                        "wrong reading", name, each.slot, f"{value} in {type(each).__name__}"
                    )
        for name, steps in self._steps.items():
            for number, (start, end) in enumerate(pairwise(steps), start=1):
                if self._owes(name, start, end):
                    self.checked["steps"] += 1
                    if number not in told[name]:
                        self._fail("lost reading", name, start, f"the step until slot {end}")

    def _owes(self, name: str, start: int, end: int) -> bool:
        """Whether the node was adaptive through a step, and kept its memory until it was heard."""
        first, last = start, end + GRACE
        while (faults := self._faults_in(first, last, name, None)) and (first, last) != (
            span := (
                min(first, *(each.start - GRACE for each in faults)),
                max(last, *(each.end + GRACE for each in faults)),
            )
        ):
            first, last = span
        if last >= len(self._past_settings):
            return False
        faults = self._faults_in(first - GRACE, last, name)
        is_adaptive = SETTINGS[self._past_settings[start][name]]["mode"] == "adaptive"
        return is_adaptive and all(each.kind == "link" for each in faults)

    def _count_charge(self, monitor: Monitor, slot: int, is_last: bool = False) -> None:
        """Books each node's charge to the settings that it runs, which a reload changes later."""
        for name, session in monitor.sessions.items():
            setting, since_slot, before_mah = self._running[name]
            if is_last or (session.is_joined and setting != self._settings[name]):
                used_mah = self._used_mah(name)
                self._spells[name].append((setting, slot - since_slot, used_mah - before_mah))
                self._running[name] = self._settings[name], slot, used_mah

    def _judge_currents(self) -> None:
        assumed = Assumptions(SLOT_MS, 2 / sum(STEP_SLOTS), SUCCESS, 1000)
        nodes = _testbed({f"n{n}": n for n in range(len(SETTINGS))}).nodes
        plans_ma = [Planner(n, assumed).plan(n.poll_cost).current_ma or 0 for n in nodes]
        for name, spells in self._spells.items():
            # A day of listening draws as much as years of sleep, and would hide anything.
            deep = [each for each in spells if SETTINGS[each[0]]["sleep"] == "deep"]
            for span, part in (("whole run", spells), ("deep sleep", deep)):
                if sum(slots for _, slots, _ in part) >= PLANNED_SLOTS:
                    planned_mah = sum(plans_ma[n] * slots / HOUR for n, slots, _ in part)
                    self.ratios[span].append(ratio := sum(mah for *_, mah in part) / planned_mah)
                    if ratio > 2:
                        detail = f"{ratio:.2f} times its plan in its {span}"
                        self._fail("current", name, self._end - 1, detail)

    def _fail(self, what: str, name: str, slot: int, detail: str) -> None:
        if not any(each.startswith(f"{what} of {name} ") for each in self.failures):
            setting = self._past_settings[min(slot, len(self._past_settings) - 1)][name]
            faults = [tuple(each) for each in self._faults_in(slot - 12 * HOUR, slot, name, None)]
            self.failures.append(
                f"{what} of {name} in slot {slot}: {detail}, setting {setting}, {faults}"
            )


@click.command(help=__doc__)
@click.option("--days", type=click.FloatRange(0.25), default=30, show_default=True)
@click.option("--nodes", type=click.IntRange(8, 250), default=50, show_default=True)
@click.option("--seed", default=1, show_default=True)
def main(days: float, nodes: int, seed: int) -> None:
    soak = Soak(nodes, round(24 * days), seed)
    with tempfile.TemporaryDirectory() as folder:
        soak.run(Path(folder, "soak.db"))
    for name, count in (Counter(each.kind for each in soak.faults) | soak.checked).items():
        row(name, count)
    for span, ratios in soak.ratios.items():
        row(f"current ÷ plan, {span}: median, highest", median(ratios), max(ratios), digits=2)
    if soak.failures:
        raise click.ClickException("\n".join(["", *soak.failures]))
