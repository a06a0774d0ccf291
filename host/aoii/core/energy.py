"""Estimates of a node's current, from figures for its chips. Nothing here was measured.

A board adds its regulator, USB bridge and LEDs, and in deep sleep those outweigh the chips.
"""

from math import sqrt
from typing import NamedTuple

from aoii.core.hardware import Hardware
from aoii_protocol.frames import MAX_LEASE_SLOTS, Ack, Join, Poll, Reply, Report, Sync
from aoii_protocol.packets import packet_bytes
from aoii_protocol.timing import ANSWER_WAIT_MS, BOOTS_TO_BREAK_EVEN, RETRY_TURNS, doubt_ms

BATTERY_MAH = 1000
BOOT_MS = 600
"""From reset until precompiled firmware runs."""
WAKE_MS = 10
"""CPU time for each packet, timer or other event."""

_AWAKE_MA = {"ESP32_GENERIC": 45.0, "ESP32_GENERIC_S3": 32.0}
_LIGHT_SLEEP_MA = {"ESP32_GENERIC": 0.8, "ESP32_GENERIC_S3": 2.0}
_DEEP_SLEEP_MA = 0.01
_WAKES_PER_WINDOW = 3
_HOST_ANSWER_MS = 20


class Usage(NamedTuple):
    """Where a stretch of a node's time goes. What is not awake or in light sleep is deep sleep."""

    total_ms: float
    awake_ms: float
    light_sleep_ms: float
    receive_ms: float
    transmit_ms: float


def mean_current_ma(node: Hardware, usage: Usage) -> float:
    board, radio = node.board, node.radio
    assert radio
    receive_ma = 10.3 if board["chip"] == "sx1276" else 4.6 if board.get("dc_dc") else 9.0
    transmit_ma = 90.0 if radio.power_dbm <= 17 or board["chip"] == "sx1276" else 118.0
    charge = (
        usage.awake_ms * _AWAKE_MA[board["image"]]
        + usage.light_sleep_ms * _LIGHT_SLEEP_MA[board["image"]]
        + (usage.total_ms - usage.awake_ms - usage.light_sleep_ms) * _DEEP_SLEEP_MA
        + usage.receive_ms * receive_ma
        + usage.transmit_ms * transmit_ma
    )
    return charge / usage.total_ms


def battery_days(current_ma: float, battery_mah: float = BATTERY_MAH) -> float:
    return battery_mah / current_ma / 24


def polled_usage(node: Hardware, slot_ms: int, poll_rate: float, success: float) -> Usage:
    """One cycle of a node that is polled `poll_rate` times a slot."""
    airtime_ms = node.airtime_ms
    cycle_slots = 1 / max(poll_rate * success, 1e-9)
    answers = 1 / sqrt(success)
    transmit_ms = answers * airtime_ms(packet_bytes(Reply))
    if node.sleep == "never":
        total_ms = cycle_slots * slot_ms
        return Usage(total_ms, total_ms, 0, total_ms - transmit_ms, transmit_ms)

    def window_ms(slots: float, heard: type[Poll | Sync] | None) -> float:
        """One that hears its packet closes in the middle, on average."""
        half_ms = doubt_ms(int(slots * slot_ms), 0, 0)
        return half_ms * (1 if heard else 2) + airtime_ms(packet_bytes(heard or Join))

    wait_slots = max(cycle_slots - 1 / success, 0)
    renewals, last_lease = divmod(wait_slots, MAX_LEASE_SLOTS + 1)
    # Each is a number of windows, their length, and the slots of rest before each.
    windows = [
        (1, window_ms(last_lease + 1, Poll), max(last_lease + 1 - RETRY_TURNS, 1)),
        (answers - 1, window_ms(1, Poll), 1),
        (1 / success - answers, window_ms(last_lease + 1, None), 1),
        (renewals, window_ms(MAX_LEASE_SLOTS, Sync), MAX_LEASE_SLOTS),
        *((min(max(wait_slots - n, 0), 1), window_ms(n + 1, None), 1) for n in range(RETRY_TURNS)),
    ]
    receive_ms = sum(count * length_ms for count, length_ms, _ in windows)
    readings = answers + min(wait_slots, 1)
    busy_ms = receive_ms + transmit_ms + readings * node.read_ms
    busy_ms += sum(count for count, _, _ in windows) * _WAKES_PER_WINDOW * WAKE_MS
    rests = [(count, slots * slot_ms) for count, _, slots in windows]
    return _with_rests(node, cycle_slots * slot_ms, busy_ms, rests, receive_ms, transmit_ms)


def watching_usage(node: Hardware, slot_ms: int, report_rate: float, success: float) -> Usage:
    """One slot of a node that senses in each, and tries `report_rate` reports a slot."""
    transmit_ms = report_rate * node.airtime_ms(packet_bytes(Report))
    if node.sleep == "never":
        return Usage(slot_ms, slot_ms, 0, slot_ms - transmit_ms, transmit_ms)
    heard_ms = _HOST_ANSWER_MS + node.airtime_ms(packet_bytes(Ack))
    unheard_ms = ANSWER_WAIT_MS + node.airtime_ms(packet_bytes(Join))
    receive_ms = report_rate * (success * heard_ms + (1 - success) * unheard_ms)
    wakes = 1 + report_rate * _WAKES_PER_WINDOW
    busy_ms = receive_ms + transmit_ms + node.read_ms + wakes * WAKE_MS
    return _with_rests(node, slot_ms, busy_ms, [(1, slot_ms)], receive_ms, transmit_ms)


def _with_rests(
    node: Hardware,
    total_ms: float,
    busy_ms: float,
    rests: list[tuple[float, float]],
    receive_ms: float,
    transmit_ms: float,
) -> Usage:
    """`rests` are so many of such a length."""
    boots = light_ms = 0.0
    for count, rest_ms in rests:
        is_deep = node.sleep == "deep" and rest_ms > BOOTS_TO_BREAK_EVEN * BOOT_MS
        boots += count * is_deep
        light_ms += count * (BOOT_MS / 2 if is_deep else rest_ms)
    awake_ms = min(busy_ms + boots * BOOT_MS, total_ms)
    return Usage(total_ms, awake_ms, min(light_ms, total_ms - awake_ms), receive_ms, transmit_ms)
