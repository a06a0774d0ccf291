"""The one estimate of a node's current, which plans, reports and simulated boards all use.

A `Usage` says where a node's time goes, and `mean_current_ma` prices it for some `Hardware`.
The currents are published figures. None was measured here: docs/power-and-radio.md lists them.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from math import sqrt
from operator import add
from typing import NamedTuple, Self

from aoii.config.behaviour import Behaviour
from aoii.config.boards import WAKE_PINS, Profile, built_in_boards
from aoii.config.radio import Radio
from aoii.config.sensors import SensorSpec
from aoii.config.spec import NodeSpec
from aoii.durations import HOUR_MS
from aoii.model.parameters import PLANNED_SUCCESS
from aoii_protocol.frames import (
    Ack,
    Advice,
    Appointment,
    Change,
    Frame,
    Join,
    News,
    Poll,
    Reply,
    Sample,
    Sync,
)
from aoii_protocol.limits import ADVISED_HOURS, MAX_LEASE_SLOTS
from aoii_protocol.packets import packet_bytes
from aoii_protocol.timing import (
    ANSWER_WAIT_MS,
    BOOTS_TO_BREAK_EVEN,
    LONGEST_AWAKE_WAIT_MS,
    RETRY_TURNS,
    TRIES_PER_WAKE,
    WAKES_PER_FULL_WAIT,
    doubt_ms,
    retry_wait_ms,
)

BATTERY_MAH = 1000
BOOT_MS = 340
"""From the end of a deep sleep to the first line of main.py."""
_PSRAM_TEST_MS = 400
LOAD_MS_PER_KB = 11
RADIO_DRIVER_KB = {"sx1262": 9.8, "sx1276": 8.5}
WAKE_MS = 10
"""CPU time for each packet, timer or other event."""
PULL_MA = 0.073
"""3.3 V across an internal pull resistor of 45 kΩ, while its switch is closed."""


class _Processor(NamedTuple):
    awake_ma: float
    light_sleep_ma: float
    assumed_sleep_ma: float
    """For a board with no published figure: the highest of the boards here that have one."""


_PROCESSORS = {
    "ESP32_GENERIC": _Processor(45.0, 0.8, 0.9),
    "ESP32_GENERIC_S3": _Processor(32.0, 2.0, 0.1),
}
_EVENTS_PER_EXCHANGE = 3  # the timer, the end of sending, and the answer or its deadline
# The kB of our bytecode that a wake loads beside its sensors' and the radio's drivers: to look,
# and to use the radio. A test holds these to the firmware.
_CODE_KB = {
    Behaviour.POLLED: (33.9, 33.9),
    Behaviour.BOOKED: (22.9, 22.9),
    Behaviour.WATCHING: (8.9, 26.6),
    Behaviour.ADAPTIVE: (6.9, 23.9),
}
_PINS_KB, _ALERTS_KB = 4.7, 2.7
_LIGHT_SLEEP_KB = 0.6
_BEFORE_COUNTING_KB = 3.4
# A lean script that is written for one sensor, with the radio's driver, and taking an answer.
_LEAN_LOOK_KB, _LEAN_SEND_KB, _LEAN_EXCHANGE_KB = 3, 11, 13
_HOST_ANSWER_MS = 20


def bare_boot_ms(board: Profile) -> int:
    """`BOOT_MS`, and the memory test of a board whose image finds PSRAM."""
    return BOOT_MS + _PSRAM_TEST_MS * bool(board.get("psram"))


def transmit_ma(chip: str, power_dbm: int) -> float:
    return 90.0 if power_dbm <= 17 or chip == "sx1276" else 118.0


@dataclass(frozen=True)
class Hardware:
    """What an estimate of airtime or current needs to know of a node. A store keeps it too."""

    board: Profile
    radio: Radio | None
    sleep: str
    read_ms: int
    tail_bytes: int = 0
    pulls: tuple[tuple[int, int | None], ...] = ()
    """For each switch on a pull resistor: which value it gives, and its state when it is closed."""
    sensor_idle_ma: float = 0.0
    sensor_read_ma: float = 0.0
    wakes_on_pins: bool = False
    """Whether, when it watches, it sleeps until a pin changes and need not wake in each slot."""
    sensor_kb: float = 1.0
    """The code that it loads for its sensors."""
    load_ms_per_kb: float = LOAD_MS_PER_KB
    wait_ms: int = 0
    """The part of `read_ms` that it sleeps through."""

    @classmethod
    def of(cls, node: NodeSpec) -> Self:
        kinds = [(sensor.facts, sensor.settings) for sensor in node.sensors]
        pins = {settings["pin"] for kind, settings in kinds if kind.is_switch}
        return cls(
            node.board | ({} if node.sleep_ma is None else {"sleep_ma": node.sleep_ma}),
            node.gateway.radio,
            node.sleep,
            node.read_ms,
            sum(node.tail_widths),
            tuple(_pulls(node)),
            sum(_idle_ma(node, each) for each in node.sensors if "power_pin" not in each.settings),
            sum(kind.read_ma for kind, _ in kinds),
            node.watches_pins and node.sleep != "never" and pins <= WAKE_PINS[node.board["image"]],
            _sensor_kb(node),
            wait_ms=_slept_wait_ms(node),
        )

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text)
        # A store of version 0.1 has no sleep currents, but it names the board.
        titled = {board["title"]: board for board in built_in_boards().values()}
        fields["board"] = titled.get(fields["board"].get("title"), {}) | fields["board"]
        fields["pulls"] = tuple(map(tuple, fields.get("pulls", ())))
        return cls(**fields | {"radio": fields["radio"] and Radio(**fields["radio"])})

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @property
    def sleep_ma(self) -> float:
        """The whole board's current in deep sleep, which it draws at other times as well."""
        return float(self.board.get("sleep_ma", _PROCESSORS[self.board["image"]].assumed_sleep_ma))

    @property
    def is_sleep_ma_assumed(self) -> bool:
        return "sleep_ma" not in self.board

    def boot_ms(self, code_kb: float) -> float:
        """How long a wake from deep sleep takes to start, if it loads this much code."""
        return bare_boot_ms(self.board) + self.load_ms_per_kb * code_kb

    @property
    def blind_ms(self) -> float:
        """How long a wake from deep sleep takes to start its counters."""
        return self.boot_ms(_BEFORE_COUNTING_KB)

    def look_kb(self, behaviour: Behaviour) -> float:
        """The code that a wake loads if it leaves the radio alone."""
        is_cheap = _CODE_KB[behaviour][0] < _CODE_KB[behaviour][1]
        return _CODE_KB[behaviour][0] + self.sensor_kb if is_cheap else self.radio_kb(behaviour)

    def radio_kb(self, behaviour: Behaviour) -> float:
        """The code that a wake loads if it uses the radio."""
        driver_kb = RADIO_DRIVER_KB.get(self.board.get("chip", ""), 0)
        return _CODE_KB[behaviour][1] + self.sensor_kb + driver_kb

    def closed_share(self, values: Sequence[float | None]) -> float:
        """The share of its pulled switches that these values show closed. Unknown counts half."""
        shares = [
            0.5 if closed is None or values[index] not in (0, 1) else values[index] == closed
            for index, closed in self.pulls
        ]
        return sum(shares) / max(len(shares), 1)

    def airtime_ms(self, length: int) -> float:
        return self.radio.airtime_ms(length) if self.radio else 0

    def frame_ms(self, kind: type[Frame]) -> float:
        """The airtime of such a frame to or from this node."""
        tails = {News: max(self.tail_bytes, 1), Advice: ADVISED_HOURS}
        return self.airtime_ms(
            packet_bytes(kind) + tails.get(kind, self.tail_bytes * kind.HAS_TAIL)
        )


def _idle_ma(node: NodeSpec, sensor: SensorSpec) -> float:
    alert = node.mode == "adaptive" and sensor.alert
    return alert.watching_ma if alert else sensor.facts.idle_ma


def _follows_pins(node: NodeSpec) -> bool:
    kinds = [sensor.facts for sensor in node.sensors]
    return any(kind.counts_pulses or (kind.is_switch and node.mode != "poll") for kind in kinds)


def _slept_wait_ms(node: NodeSpec) -> int:
    warming_ms = max(sensor.warm_up_ms for sensor in node.sensors)
    converting_ms = max(sensor.convert_ms for sensor in node.sensors)
    long_ms = sum(each for each in (warming_ms, converting_ms) if each > LONGEST_AWAKE_WAIT_MS)
    return 0 if node.sleep == "never" else long_ms


def _sensor_kb(node: NodeSpec) -> float:
    drivers_kb = sum(kind.code_kb for kind in {sensor.facts for sensor in node.sensors})
    own_bytes = sum({sensor.file: sensor.file_bytes for sensor in node.sensors}.values())
    helpers_kb = _follows_pins(node) * _PINS_KB + (_slept_wait_ms(node) > 0) * _LIGHT_SLEEP_KB
    if node.mode == "adaptive" and any(sensor.alert for sensor in node.sensors):
        helpers_kb += _ALERTS_KB + _PINS_KB * (not _follows_pins(node))
    return drivers_kb + helpers_kb + own_bytes / 1000


def _pulls(node: NodeSpec) -> Iterator[tuple[int, int | None]]:
    is_s3 = node.board.get("image") == "ESP32_GENERIC_S3"
    if is_s3 and node.sleep != "never" and not _follows_pins(node):
        return  # that chip's sleep turns off a pull that is not held
    for sensor in node.sensors:
        if (pull := sensor.settings.get("pull", "none")) != "none":
            # A closed switch holds its pin against the pull. A counter does not tell its level.
            closed = int(pull == "down") ^ sensor.settings.get("invert", 0)
            yield node.values.index(sensor.values[0]), closed if sensor.facts.is_switch else None


class Usage(NamedTuple):
    """Where a stretch of a node's time goes. What is not awake or in light sleep is deep sleep."""

    total_ms: float
    awake_ms: float
    light_sleep_ms: float
    receive_ms: float
    transmit_ms: float
    readings: float = 0
    events: float = 0
    """Each takes `WAKE_MS` beyond `awake_ms`."""
    metered_ms: float = 0
    metered_uc: float = 0
    """On a simulated board: what the transmitter, the pulls and the resting sensors really drew,
    and over how long. That takes the place of their estimates."""

    def times(self, factor: float) -> "Usage":
        return Usage(*(factor * part for part in self))

    def plus(self, other: "Usage") -> "Usage":
        return Usage(*map(add, self, other))


def mean_current_ma(node: Hardware, usage: Usage, closed_share: float = 0.5) -> float:
    """The mean current, if switches with a pull resistor are closed for that share of the time."""
    board, radio = node.board, node.radio
    assert radio
    processor = _PROCESSORS[board["image"]]
    receive_ma = 10.3 if board["chip"] == "sx1276" else 4.6 if board.get("dc_dc") else 9.0
    charge = (
        (usage.awake_ms + usage.events * WAKE_MS) * processor.awake_ma
        + usage.light_sleep_ms * processor.light_sleep_ma
        + usage.receive_ms * receive_ma
        + usage.readings * node.read_ms * node.sensor_read_ma
    )
    if usage.metered_ms:
        return node.sleep_ma + (charge + usage.metered_uc) / usage.total_ms
    charge += usage.transmit_ms * transmit_ma(board["chip"], radio.power_dbm)
    steady_ma = node.sleep_ma + node.sensor_idle_ma + len(node.pulls) * closed_share * PULL_MA
    return steady_ma + charge / usage.total_ms


def battery_days(current_ma: float, battery_mah: float = BATTERY_MAH) -> float:
    return battery_mah / current_ma / 24


def timer_usage(node: Hardware, period_ms: float) -> Usage:
    """One period of the simplest rival: a lean node that wakes, reads, sends once and sleeps."""
    transmit_ms = node.frame_ms(Sample)
    work = _look(node, period_ms).plus(Usage(0, transmit_ms, 0, 0, transmit_ms, events=2))
    return _with_rests(node, work, [(1, period_ms, _LEAN_SEND_KB)])


def delta_usage(node: Hardware, period_ms: float, report_share: float, success: float) -> Usage:
    """One period of a lean node that looks, and in that share of its looks reports as ours do."""
    report = _report(node, Sample, Ack, success).times(report_share)
    code_kb = _LEAN_LOOK_KB + report_share * (_LEAN_EXCHANGE_KB - _LEAN_LOOK_KB)
    return _with_rests(node, _look(node, period_ms).plus(report), [(1, period_ms, code_kb)])


def appointment_usage(node: Hardware, slot_ms: int, poll_rate: float, success: float) -> Usage:
    """One appointment of a node that has `poll_rate` of them a slot, and the sleep before it.

    `success` is the chance that one try is answered.
    """
    period_ms = slot_ms / max(poll_rate, 1e-9)
    work = _look(node, period_ms).plus(_report(node, Sample, Appointment, success))
    return _with_rests(node, work, [(1, period_ms, node.radio_kb(Behaviour.BOOKED))])


def usage_of(
    behaviour: Behaviour,
    node: Hardware,
    slot_ms: int,
    rate: float,
    success: float,
    look_rate: float = 0,
    idle_turns: float = 0,
) -> Usage:
    """Some stretch of the time of a node that behaves so, and is heard `rate` times a slot.

    `success` is the chance that one try is answered. `look_rate` counts the looks a slot that tell
    nothing, where the node does not look in every slot. `idle_turns` is as for `polled_usage`.
    """
    if behaviour is Behaviour.BOOKED:
        return appointment_usage(node, slot_ms, rate, success)
    if behaviour is Behaviour.ADAPTIVE:
        report = _report(node, News, Advice, success)
        return _looks_and_reports(node, behaviour, slot_ms, look_rate, rate, report)
    try_rate = min(rate / success, 1)
    if behaviour is Behaviour.POLLED:
        return polled_usage(node, slot_ms, try_rate, success, idle_turns)
    if node.wakes_on_pins:
        return pin_usage(node, slot_ms, rate, success, look_rate)
    return watching_usage(node, slot_ms, try_rate, success)


def wake_charges_mc(node: Hardware, success: float) -> tuple[float, float]:
    """What an adaptive node's look adds to its sleep, and what a look with a report does."""

    def charge_mc(looks: float, reports: float) -> float:
        usage = usage_of(Behaviour.ADAPTIVE, node, HOUR_MS, reports, success, looks)
        return mean_current_ma(node, usage) * HOUR_MS / 1000

    resting_mc = charge_mc(0, 0)
    return charge_mc(1, 0) - resting_mc, charge_mc(0, 1) - resting_mc


def look_share(node: Hardware, success: float = PLANNED_SUCCESS) -> float:
    """The charge of an adaptive node's look, as a share of that of a look with a report."""
    if node.radio is None:
        return 0.0
    look_mc, report_mc = wake_charges_mc(node, success)
    return round(look_mc / report_mc, 3)


def least_adaptive_ma(node: NodeSpec) -> float:
    """The current of an adaptive node that only keeps to `within` and to its heartbeat."""
    hardware, heartbeats = Hardware.of(node), node.slot_ms / node.heartbeat_ms
    has_looks = not all(node.is_watched)
    looks = max(has_looks * node.slot_ms / (node.within_ms or node.heartbeat_ms) - heartbeats, 0)
    usage = usage_of(Behaviour.ADAPTIVE, hardware, node.slot_ms, heartbeats, PLANNED_SUCCESS, looks)
    return mean_current_ma(hardware, usage, closed_share=0)


def outage_usage(node: Hardware) -> Usage:
    """One wake of a node with appointments whose host is gone, in which every try is in vain."""
    work = _look(node, 0).plus(_report(node, Sample, Appointment, 0, 1 / WAKES_PER_FULL_WAIT))
    boot_ms = node.boot_ms(node.radio_kb(Behaviour.BOOKED)) * (node.sleep == "deep")
    return work._replace(awake_ms=boot_ms + work.awake_ms)


def pin_usage(
    node: Hardware, slot_ms: int, report_rate: float, success: float, look_rate: float = 0
) -> Usage:
    """One slot of a watcher that sleeps on its pins, and reports `report_rate` times a slot.

    The rate counts changes and heartbeats, and not the tries that each takes. `look_rate` counts
    the other wakes, in which it has nothing to report yet.
    """
    report = _report(node, Change, Ack, success)
    return _looks_and_reports(node, Behaviour.WATCHING, slot_ms, look_rate, report_rate, report)


def watching_usage(node: Hardware, slot_ms: int, report_rate: float, success: float) -> Usage:
    """One slot of a watcher that senses in each, and tries `report_rate` reports a slot."""
    one_try = _tries(node, Change, Ack, 1, success)
    return _looks_and_reports(
        node, Behaviour.WATCHING, slot_ms, 1 - report_rate, report_rate, one_try
    )


def polled_usage(
    node: Hardware, slot_ms: int, poll_rate: float, success: float, idle_turns: float = 0
) -> Usage:
    """One cycle of a node that listens for `poll_rate` polls a slot, and takes probes.

    In `idle_turns` turns it listens in vain, because its lease has ended before the poll is due.
    """
    cycle_slots = 1 / max(poll_rate * success, 1e-9)
    answers = 1 / sqrt(success)

    def window_ms(slots: float, heard: type[Poll | Sync] | None, misses: int = 0) -> float:
        """A window that hears its packet closes in the middle, on average."""
        half_ms = doubt_ms(int(slots * slot_ms), 0, misses)
        return half_ms * (1 if heard else 2) + node.frame_ms(heard or Join)

    wait_slots = max(cycle_slots - 1 / success, 0)
    renewals, last_lease = divmod(wait_slots, MAX_LEASE_SLOTS + 1)
    # Each is a number of windows, their length, and the slots of rest before each.
    windows = [
        (1, window_ms(last_lease + 1, Poll), max(last_lease + 1 - RETRY_TURNS, 1)),
        (answers - 1, window_ms(1, Poll), 1),
        (1 / success - answers, window_ms(last_lease + 1, None), 1),
        (min(idle_turns, max(wait_slots - RETRY_TURNS, 0)), window_ms(last_lease, None, 2), 1),
        (renewals, window_ms(MAX_LEASE_SLOTS, Sync), MAX_LEASE_SLOTS),
        *((min(max(wait_slots - n, 0), 1), window_ms(n + 1, None), 1) for n in range(RETRY_TURNS)),
    ]
    receive_ms = sum(count * length_ms for count, length_ms, _ in windows)
    transmit_ms = answers * node.frame_ms(Reply)
    readings = answers + min(wait_slots, 1)
    busy_ms = receive_ms + transmit_ms + readings * (node.read_ms - node.wait_ms)
    events = sum(count for count, _, _ in windows) * _EVENTS_PER_EXCHANGE + 2 * answers
    waits_ms = readings * node.wait_ms
    work = Usage(
        cycle_slots * slot_ms, busy_ms, waits_ms, receive_ms, transmit_ms, readings, events
    )
    code_kb = node.radio_kb(Behaviour.POLLED)
    rests = [(count, slots * slot_ms, code_kb) for count, _, slots in windows]
    # It boots early so as not to miss a window, and sleeps lightly for what is left.
    return _with_rests(node, work, rests, early_share=0.5)


def _look(node: Hardware, total_ms: float) -> Usage:
    """The work of waking and reading the sensors."""
    awake_ms, events = node.read_ms - node.wait_ms, 1 + (node.read_ms > 0)
    return Usage(total_ms, awake_ms, node.wait_ms, 0, 0, readings=1, events=events)


def _looks_and_reports(
    node: Hardware,
    behaviour: Behaviour,
    slot_ms: int,
    look_rate: float,
    report_rate: float,
    report: Usage,
) -> Usage:
    """One slot with so many looks that tell nothing, and so many that lead to such a report."""
    wakes = max(look_rate + report_rate, 1e-9)
    work = _look(node, 0).times(wakes).plus(report.times(report_rate))
    rests = [
        (look_rate, slot_ms / wakes, node.look_kb(behaviour)),
        (report_rate, slot_ms / wakes, node.radio_kb(behaviour)),
    ]
    return _with_rests(node, work._replace(total_ms=slot_ms), rests)


def _report(
    node: Hardware, frame: type[Frame], answer: type[Frame], success: float, full_waits: float = 1
) -> Usage:
    """The work of one wake's tries, which go on until one is answered."""
    tries = sum((1 - success) ** misses for misses in range(TRIES_PER_WAKE))
    work = _tries(node, frame, answer, tries, success)
    # Only `full_waits` of them wait for the answer in full. Between tries it sleeps lightly.
    spared_ms = (tries - full_waits) * (ANSWER_WAIT_MS - retry_wait_ms(_HOST_ANSWER_MS))
    return work._replace(awake_ms=work.awake_ms - spared_ms, receive_ms=work.receive_ms - spared_ms)


def _tries(
    node: Hardware, frame: type[Frame], answer: type[Frame], tries: float, success: float
) -> Usage:
    """The work of sending a frame so many times, and listening for the answer to each."""
    heard_ms = _HOST_ANSWER_MS + node.frame_ms(answer)
    unheard_ms = ANSWER_WAIT_MS + node.frame_ms(Join)
    receive_ms = tries * (success * heard_ms + (1 - success) * unheard_ms)
    transmit_ms = tries * node.frame_ms(frame)
    events = tries * _EVENTS_PER_EXCHANGE
    return Usage(0, receive_ms + transmit_ms, 0, receive_ms, transmit_ms, events=events)


def _with_rests(
    node: Hardware, work: Usage, rests: list[tuple[float, float, float]], early_share: float = 0
) -> Usage:
    """Adds the boots and the sleep between `work`.

    Each of `rests` is how many there are, their length in ms, and the kB that are loaded after one.
    A boot comes earlier than it need by `early_share` of its length.
    """
    total_ms = work.total_ms
    if node.sleep == "never":
        return work._replace(awake_ms=total_ms, receive_ms=total_ms - work.transmit_ms, events=0)
    awake_ms, light_ms = work.awake_ms, work.light_sleep_ms
    for count, rest_ms, code_kb in rests:
        boot_ms = node.boot_ms(code_kb)
        even_ms = (BOOTS_TO_BREAK_EVEN[node.board["image"]] + early_share) * boot_ms
        is_deep = node.sleep == "deep" and rest_ms > even_ms
        awake_ms += count * is_deep * boot_ms
        light_ms += count * (early_share * boot_ms if is_deep else rest_ms)
    awake_ms = min(awake_ms, total_ms)
    return work._replace(awake_ms=awake_ms, light_sleep_ms=min(light_ms, total_ms - awake_ms))
