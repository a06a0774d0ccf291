"""Checks a gateway and its nodes by a short run of the real monitor."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

from aoii.config.spec import GatewaySpec, NodeSpec, Testbed
from aoii.config.timetable import turn_ms
from aoii.core.events import Event, Polled
from aoii.core.session import Session
from aoii.core.states import Action
from aoii.devices.ports import gateway_port
from aoii.errors import UserError
from aoii.service.monitor import Monitor
from aoii.transport.port import Port
from aoii.transport.tasks import RealClock, run_one
from aoii_protocol import __version__, version_number, version_text
from aoii_protocol.frames import Status

_POLLS_IN_ALL = 60  # well within the burst that the duty cycle allows
_STATUS_TRIES = 4
_POOR_DELIVERY = 0.7
_LOW_BATTERY_MV = 3400


class Finding(NamedTuple):
    name: str
    ok: bool
    text: str
    figures: dict[str, Any]


class _EverySlot:
    """A policy that polls in every slot. Like any user's own, it keeps a node off appointments."""

    def next_poll(self, slot: int) -> int:
        return slot

    def observe(self, slot: int, reply: object) -> None:
        pass


def real_monitor(keys: dict[int, bytes], testbed: Testbed) -> Monitor:
    return Monitor(testbed, keys, RealClock(), lambda each: Port(gateway_port(testbed, each)))


def check_gateway(
    testbed: Testbed,
    gateway: GatewaySpec,
    nodes: Sequence[NodeSpec],
    monitor_of: Callable[[Testbed], Monitor],
    patience_ms: int,
) -> Iterator[Finding]:
    every_slot = [
        replace(node, mode="poll", policy=f"{__name__}:_EverySlot", policy_options={"poll_cost": 0})
        for node in nodes
    ]
    slot_ms = 2 * sum(map(turn_ms, nodes))
    alone = replace(testbed, slot_ms=slot_ms, gateways=(gateway,), nodes=tuple(every_slot))
    events: list[Event] = []
    try:
        with monitor_of(alone) as monitor:
            monitor.publish = events.extend
            monitor.connect()
            if gateway.radio:
                yield _gateway_finding(monitor)
            monitor.join(patience_ms)
            if any(session.is_joined for session in monitor.sessions.values()):
                monitor.run(min(max(_POLLS_IN_ALL // len(nodes), 2), 10))
            for session in monitor.sessions.values():
                _ask_status(monitor, session)
    except UserError as error:
        yield Finding(gateway.name, False, str(error), {})
        return

    for name, session in monitor.sessions.items():
        polls = [e for e in events if isinstance(e, Polled) and e.node.name == name]
        yield _node_finding(session, polls)


def _firmware(number: int) -> str:
    other = "" if number == version_number() else f" (the host has {__version__})"
    return f"firmware {version_text(number)}{other}"


def _gateway_finding(monitor: Monitor) -> Finding:
    gateway = monitor.dispatchers[0].gateway
    assert gateway.identity
    figures = {"firmware": version_text(gateway.identity.firmware), "port": gateway.port.url}
    text = f"On {gateway.port.url}, {_firmware(gateway.identity.firmware)}, radio chip found."
    return Finding(gateway.spec.name, True, text, figures)


def _ask_status(monitor: Monitor, session: Session) -> None:
    dispatcher = monitor.dispatchers[0]
    for _ in range(_STATUS_TRIES):
        slot = monitor.slot + 1
        if session.is_joined and not session.health:
            run_one(monitor.clock, dispatcher.listen(session.turns.start_ms(slot)))
            run_one(monitor.clock, dispatcher.carry_out(session, Action.ASK_STATUS, slot))


def _node_finding(session: Session, polls: list[Polled]) -> Finding:
    node, status = session.node, session.health
    assert status is None or isinstance(status, Status)
    answered = [poll for poll in polls if poll.round_trip_ms is not None]
    if not answered:
        text = f"It {session.trouble.text}" if session.trouble else _why_silent(node)
        return Finding(node.name, False, text, {})

    last = answered[-1]
    round_trip_ms = median(poll.round_trip_ms or 0 for poll in answered)
    figures = {
        "delivery_ratio": len(answered) / len(polls),
        "round_trip_ms": round(round_trip_ms),
        "rssi_dbm": last.rssi_dbm,
        "snr_db": last.snr_db,
        "battery_mv": last.battery_mv,
        "firmware": version_text(status.firmware) if status else None,
    }
    facts = [
        f"Answered {len(answered)} of {len(polls)} polls",
        f"round trip {round_trip_ms:.0f} ms",
    ]
    if last.rssi_dbm is not None:
        facts.append(f"RSSI {last.rssi_dbm} dBm, SNR {last.snr_db:g} dB")
        if status:
            facts.append(f"RSSI at the node {status.rssi_dbm} dBm")
    facts.append(
        f"battery {last.battery_mv / 1000:.2f} V" if last.battery_mv else "no battery reading"
    )
    if status:
        facts.append(_firmware(status.firmware))

    problems = []
    if session.trouble:
        problems.append(f"It {session.trouble.text}")
    if session.firmware and session.firmware.warning:
        facts.append(f"but it {session.firmware.warning.removesuffix('.')}")
    if len(answered) < _POOR_DELIVERY * len(polls):
        problems.append(
            "Many polls fail: check the antennas, raise spreading_factor, or raise read_time if "
            "the sensor is slow."
        )
    # A board on USB with no cell fitted reads far lower than an empty one.
    if 2500 < (last.battery_mv or 0) < _LOW_BATTERY_MV:
        problems.append("Its battery is low.")
    if status and status.radio_faults:
        problems.append(f"Its radio has been reset {status.radio_faults} times: check its supply.")
    return Finding(node.name, not problems, " ".join([", ".join(facts) + ".", *problems]), figures)


def _why_silent(node: NodeSpec) -> str:
    if node.is_wired:
        return "The firmware runs but does not answer: it has another key or id. Flash it again."
    suspect = "have another key" if node.sleep == "never" else "be asleep, or have another key"
    return (
        f"No answer. It may {suspect}: to find out, press its reset button and try again. Else it "
        "has no power, is out of range, has no radio chip on the pins of its `board`, or was "
        "flashed with other radio settings."
    )
