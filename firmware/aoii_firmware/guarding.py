"""The rule of an adaptive node that has alarms."""

import json

from aoii_protocol.alarms import Guard
from aoii_protocol.files import TUNING_FILE


class Guarding(Guard):
    """Reads its alarms from the tuning at each wake, since RTC memory has no room for many."""

    def __init__(self) -> None:
        with open(TUNING_FILE) as file:
            self.rules = json.load(file)["alarms"]
