"""The virtual testbed's speed, and a sleeping node's radio time, current and heap.

Run: .venv/bin/python tools/bench_testbed.py [speed] [sleep] [heap]
"""

import sys
import time
from typing import Any

from aoii.core.energy import Hardware, battery_days, mean_current_ma
from aoii.lab.bench import Bench
from aoii.lab.channel import Channel
from aoii.lab.demo import demo_testbed, synthetic_nodes
from aoii.lab.virtual.oscillator import WANDER, Oscillator


def bench_of(r: float, success: float, sleep: str = "never", **settings: Any) -> Bench:
    nodes = [node | {"sleep": sleep} for node in synthetic_nodes(5, [r], seed=0)]
    testbed = demo_testbed(nodes, 60_000, settings | {"success": success, "poll_cost": 8})
    return Bench.virtual(testbed, Channel(success=success))


def speed() -> None:
    slots = 20_000
    with bench_of(0.1, 0.5, policy="genie") as bench:
        bench.start()
        started_s = time.perf_counter()
        bench.run(slots)
        print(f"genie, r = 0.1: {slots / (time.perf_counter() - started_s):,.0f} slots a second")


def sleep() -> None:
    slots = 10_000
    print("sleep  drift  radio on  cost ÷ listening  estimated mA  days on 1,000 mAh")
    listening_cost = 0.0
    for mode, drift in [
        ("never", 0.0),
        *((m, d) for m in ("light", "deep") for d in (0.01, -0.01)),
    ]:
        with bench_of(0.02, 0.8, mode, policy="fixed", period=11) as bench:
            assert bench.rig
            node = bench.rig.devices["node1"]
            node.oscillator = Oscillator(drift, WANDER)
            cost = bench.run(slots)["node1"].cost
            listening_cost = listening_cost or cost
            usage = node.usage()
            current_ma = mean_current_ma(Hardware.of(bench.testbed.nodes[0]), usage)
            radio_on = (usage.receive_ms + usage.transmit_ms) / usage.total_ms
            print(
                f"{mode:<5}  {drift:+5.0%}  {radio_on:8.3%}  {cost / listening_cost:16.3f}  "
                f"{current_ma:12.3f}  {battery_days(current_ma):17.1f}"
            )


def heap() -> None:
    with bench_of(0.1, 0.8, "light", policy="fixed", period=1) as bench:
        assert bench.rig
        node = bench.rig.devices["node1"]
        node.heap_kib = 96
        score = bench.scores["node1"]
        for polls in (1000, 10_000, 50_000, 100_000):
            while score.polls < polls:
                bench.run(polls - score.polls)
            node.interrupt("heap")
            print(f"{score.polls:>7,} polls: {node.heap_bytes:,} bytes, boots {len(node.resets)}")


if __name__ == "__main__":
    benchmarks = {benchmark.__name__: benchmark for benchmark in (speed, sleep, heap)}
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
