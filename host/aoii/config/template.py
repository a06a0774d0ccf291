"""The testbed file that `aoii init` writes."""

import json

from aoii.config.boards import built_in_boards
from aoii.config.file import FORMAT
from aoii.config.learning import DEFAULT_POLL_COST
from aoii.config.radio import REGIONS

_TEMPLATE = """\
# An aoii testbed. Flash a board again after changing [radio] or its board, or a node's id, source,
# sleep or number of states.
format = {format}

# How often the monitor may look at a node.
slot = "30s"
# What a poll is worth, in slots of AoII: the higher, the fewer polls. `aoii plan` shows what a
# cost buys. To give a budget in its place, write polls_per_day = 200.
poll_cost = {poll_cost}

[radio]
# The region sets the limits on duty cycle, bandwidth and power.
region = "{region}"
frequency_mhz = {frequency_mhz}
# From 7 to 12. Each step reaches further, and about doubles the airtime.
spreading_factor = 7

[gateways.gateway]
board = "{board}"
# Needed once more than one board is plugged in. `aoii doctor` lists the ports.
{port}

[nodes.first]
# From 1 to 250, and different for each node.
id = 1
board = "{board}"
# "never", "light" or "deep".
sleep = "deep"
# "poll" where a reading is costly, "watch" where it is nearly free, as for a switch, or "auto".
mode = "poll"
# A Markov chain inside the node, so that it needs no sensor.
states = ["low", "middle", "high"]
source = {{ kind = "synthetic", r = 0.02, seed = 1 }}
# To read {button} instead, put these two lines in place of the two above:
# states = ["released", "pressed"]
# source = {{ kind = "pin", pin = {button_pin}, pull = "up", invert = true }}

# More nodes. `aoii flash NAME` makes a key for each.
#
# [nodes.tank]
# id = 2
# board = "{board}"
# states = ["empty", "half", "full"]
# source = {{ kind = "adc", pin = {adc_pin}, edges_mv = [800, 2000], hysteresis_mv = 50 }}
#
# [nodes.room]
# id = 3
# board = "{board}"
# states = ["cold", "fine", "hot"]
# source = {{ kind = "function", file = "room.py", edges = [19, 25], read_time = "750ms" }}

# To publish readings, and have Home Assistant find the nodes:
#
# [mqtt]
# host = "localhost"
# site = "home"
"""


def starter_text(region: str, board: str, port: str | None) -> str:
    profile = built_in_boards()[board]
    has_button = "button" in profile
    return _TEMPLATE.format(
        format=FORMAT,
        poll_cost=DEFAULT_POLL_COST,
        region=region,
        frequency_mhz=REGIONS[region].default_mhz,
        board=board,
        # A JSON string is a TOML string too.
        port=f"port = {json.dumps(port, ensure_ascii=False)}"
        if port
        else '# port = "/dev/ttyUSB0"',
        button="the board's own button" if has_button else "a button from this pin to ground",
        button_pin=profile.get("button", 4),
        adc_pin=2 if profile["image"].endswith("S3") else 36,
    )
