"""The flash reads of a wake from deep sleep, counted while the firmware runs from a real littlefs.

Run: .venv/bin/python tools/bench_wake.py MICROPYTHON_LIB [CHECKOUT]

MICROPYTHON_LIB has the radio driver. CHECKOUT is that of another firmware, such as version 0.1.
Each lookup of a name reads the whole log of the root folder, which grows with every write until
littlefs compacts it. So the node is powered on again and again, and each time one wake is counted.
"""

import json
import sys
from pathlib import Path
from statistics import mean
from typing import Any

from aoii.config.bytecode import firmware_files, firmware_sources
from aoii.config.file import parse_testbed
from aoii.core.energy import FLASH_READ_MS
from aoii.devices.driver import driver_files
from aoii.lab.bench import Bench
from aoii.lab.channel import Channel
from aoii.lab.virtual.library import flash_files, write_files
from aoii.lab.virtual.rig import Rig

POWER_ONS = 24
CASES: dict[str, dict[str, Any]] = {
    "a pin": {"source": {"kind": "pin", "pin": 4}},
    "a pin, watched": {"source": {"kind": "pin", "pin": 4}, "mode": "watch", "heartbeat": "3min"},
}


def counted_wakes(node: dict[str, Any], driver_folder: Path, checkout: Path | None) -> list[int]:
    """The most reads of any wake, for each time that the node was powered on."""
    described = {"id": 1, "board": "heltec-v3", "sleep": "deep", "policy": "fixed", "period": 2}
    content = {"slot": "60s", "radio": {"region": "EU868"}, "nodes": {"node": described | node}}
    testbed = parse_testbed(content | {"gateways": {"hub": {"board": "heltec-v3"}}})
    rig = Rig(testbed)
    files = flash_files(testbed.nodes[0], testbed.slot_ms, rig.keys[1], rig.runtime, checkout)
    driver = driver_files("sx1262", driver_folder)
    if "aoii.bundle" in files:
        files |= firmware_files(firmware_sources(checkout), driver)
    else:
        files = {f"lib/{path}": code for path, code in driver.items()} | files
    device = rig.devices["node"]
    device.heap_kib = 512
    write_files(device.folder / "staged", files)
    script = Path(__file__).with_name("counted_flash.py").read_bytes()
    write_files(device.folder, {"main.py": script, "files.json": json.dumps(list(files)).encode()})
    log, counts = device.folder / "console.log", []
    with Bench(testbed, Channel(), rig) as bench:
        for _ in range(POWER_ONS):
            bench.run(9)
            wakes = [line.split() for line in log.read_text().splitlines()]
            counts.append(max(int(reads) for _, reads, _ in wakes[1:]))  # the first is no wake
            log.write_text("")
            device.power_on()
    return counts


def main(driver_folder: Path, checkout: Path | None = None) -> None:
    print(f"{'node':<22} least   mean   most  mean ms")
    for name, node in CASES.items():
        if checkout and "source" not in node:
            continue
        counts = counted_wakes(node, driver_folder, checkout)
        figures = "".join(f"{each(counts):7,.0f}" for each in (min, mean, max))
        print(f"{name:<21}{figures}{mean(counts) * FLASH_READ_MS:9.0f}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
