"""Boards come back by themselves from power cuts, crashes and hangs, and can run for ever."""

from pathlib import Path

import pytest

from aoii.devices.examination import examine
from aoii.devices.self_test import measure
from aoii.durations import HOUR_MS
from aoii.lab.suite.steps import (
    GATEWAY,
    MODES,
    NODE,
    SLEEPS,
    SOIL,
    Start,
    any_boards,
    at_most,
    cases,
    near,
    since,
)

either_board = pytest.mark.parametrize("board", [NODE, GATEWAY])


@any_boards
@cases(SLEEPS, only="never deep")
def test_readings_go_on_after_power_cuts(polled: Start) -> None:
    trial = polled()
    for board in trial.restartable(*(each.name for each in trial.testbed.boards)):
        trial.reboot(board)
        trial.await_readings(2, within_slots=8 + 120_000 // trial.testbed.slot_ms)


@any_boards
@cases(SLEEPS, only="never deep")
def test_readings_go_on_with_a_new_host(polled: Start) -> None:
    trial = polled()
    trial.restart_host(away_slots=5)
    trial.await_readings(2, within_slots=15 + 120_000 // trial.testbed.slot_ms)


@either_board
@cases(SLEEPS, only="never deep")
def test_a_hung_radio_is_reset(polled: Start, board: str) -> None:
    trial = polled()
    trial.run(3)
    trial.world.devices[board].radio.is_hung = True
    trial.await_readings(2, within_slots=45)


@since("0.2")
def test_a_deaf_gateway_resets_its_radio_though_it_has_nothing_to_send(start: Start) -> None:
    trial = start(**MODES["watch"])
    trial.run(3)
    trial.world.devices[GATEWAY].radio.is_hung = True
    trial.await_readings(2, within_slots=30)


@either_board
def test_the_watchdog_ends_a_hang(polled: Start, board: str) -> None:
    trial = polled()
    trial.may_reset = True
    trial.world.devices[board].interrupt("freeze")
    trial.await_readings(3, within_slots=45)
    trial.expect("the resets", trial.world.devices[board].resets, ["power", "watchdog"], board)


@since("0.3")
@pytest.mark.parametrize(
    ("fault", "most_awake"),
    [
        ("1 // 0", 0.005),
        ("__import__('aoii_firmware.node').node.Node.rest = None", 0.015),
        ("time.sleep(10**6)", 0.05),
    ],
    ids=["sensor_fails", "crash", "hang"],
)
def test_a_fault_at_every_reading_is_slept_through(
    start: Start, tmp_path: Path, fault: str, most_awake: float
) -> None:
    (file := tmp_path / "own.py").write_text(
        f"import machine, time\ndef read():\n if machine.Pin(4).value():\n  {fault}\n return 0\n"
    )
    trial = start(sleep="deep", states=2, source={"kind": "function", "file": str(file)})
    trial.may_reset = trial.node.may_crash = True
    trial.set_pin(NODE, 4, lambda slot: 3 <= slot < 120)
    trial.run(60)
    usage = trial.usage_over(60)
    trial.expect("the share of time awake", usage.awake_ms / HOUR_MS, at_most(most_awake))
    trial.expect("the share with the radio on", usage.receive_ms / HOUR_MS, at_most(most_awake))
    trial.await_readings(within_slots=16)


@pytest.mark.parametrize("wrap_ms", [30_000, 300_000], ids=["awake", "asleep"])
def test_ticks_may_wrap(start: Start, wrap_ms: int) -> None:
    trial = start(sleep="light")
    for device in trial.world.devices.values():
        device.first_tick_ms = 2**30 - wrap_ms
    trial.expect("the readings in 12 slots", trial.run(12)[NODE].replies, 12)


@cases(MODES, SLEEPS, only="poll-never poll-light adaptive-light")
def test_the_heap_does_not_grow(start: Start) -> None:
    trial = start(success=0.9)
    if trial.world.runtime.name != "micropython":
        pytest.skip("needs MicroPython")
    used: dict[str, list[int]] = {NODE: [], GATEWAY: []}
    trial.outage(5, 15)  # so that the code for one is loaded
    for slots in (40, 200):
        trial.run(slots)
        for name, device in trial.world.devices.items():
            device.interrupt("heap")
            used[name].append(device.heap_bytes or 0)
    for name, (before, after) in used.items():
        trial.expect("the heap's growth in bytes", max(after - before, 0), at_most(1000), name)


@since("0.3")
def test_a_node_tells_the_doctor_how_it_is(start: Start) -> None:
    trial = start(slot="10s", sleep="deep", sensors={"soil": SOIL})
    trial.set_clock(NODE, 0.01)
    (finding,) = examine(trial.monitor, 60_000, is_thorough=True)
    found = {each.name: each for each in measure(trial.testbed.nodes[0], finding)}
    for name in ("link", "boot_time", "sleep_clock"):
        trial.expect(f"the doctor's verdict on {name}", found[name].verdict, "ok")
    status = [each.fields for each in trial.sent("Status")][-1] or {}
    trial.expect("its battery in mV", status.get("battery_mv"), near(3900, 10))
    trial.expect("its signal in dBm", status.get("rssi_dbm"), -87)
