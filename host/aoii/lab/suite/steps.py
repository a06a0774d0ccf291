"""The nodes that the checks run on, and the steps that several of them take."""

from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import pytest

from aoii.config.energy import Usage
from aoii.core.events import Contact, Event, Notice
from aoii.errors import LacksAbility
from aoii.lab.bench import Bench
from aoii.lab.virtual.device import Device
from aoii.lab.virtual.rig import Rig
from aoii.service.packets import Packet
from aoii_protocol.timing import LONGEST_BACKOFF_MS

NODE, GATEWAY = "node", "hub"
Settings = dict[str, Any]

AIR: Settings = {"kind": "sht4x", "sda": 41, "scl": 42, "tolerance": {"temperature": 0.5}}
SOIL: Settings = {"kind": "adc", "pin": 2, "tolerance": 100}
DOOR: Settings = {"kind": "pin", "pin": 4, "states": ["shut", "open"]}
TEMPERATURE = "air.temperature"
SLEEPS: dict[str, Settings] = {each: {"sleep": each} for each in ("never", "light", "deep")}
MODES: dict[str, Settings] = {
    "poll": {},
    "probing": {"policy": "symmetric", "poll_cost": 2},  # which keeps no appointments
    "watch": {"mode": "watch", "poll_cost": 0},
    "auto": {"mode": "auto", "policy": "symmetric", "poll_cost": 2},
    "adaptive": {"mode": "adaptive", "poll_cost": 1},
}
READINGS = ("Reply", "Sample", "Change", "Report", "News", "AlarmNews")

any_boards, any_testbed, since = pytest.mark.any_boards, pytest.mark.any_testbed, pytest.mark.since


def cases(*tables: dict[str, Settings], only: str = "") -> pytest.MarkDecorator:
    """Tries a check as a node with each mix of one row from each table, or `only` these mixes."""
    mixes: dict[str, Settings] = {"": {}}
    for table in tables:
        mixes = {f"{a}-{b}".lstrip("-"): mixes[a] | table[b] for a in mixes for b in table}
    return pytest.mark.cases({name: mixes[name] for name in only.split() or mixes})


def one_node(
    slot: str = "60s", radio: Settings | None = None, seed: int = 1, **node: Any
) -> Settings:
    """A testbed of a gateway and a node with these settings. By default it is read in each slot."""
    # It changes often, so that a reading which is a slot old is soon a wrong one.
    chain = {"states": 5, "source": {"kind": "synthetic", "r": node.pop("r", 0.1), "seed": seed}}
    own = (
        {"id": 1, "board": "heltec-v3"} | ({} if {"source", "sensors"} & {*node} else chain) | node
    )
    return {
        "slot": slot,
        "policy": "fixed",
        "period": 1,
        "radio": {"region": "EU868"} | (radio or {}),
        "boards": own.pop("boards", {}),
        "gateways": {} if "port" in node else {GATEWAY: {"board": own["board"]}},
        "nodes": {NODE: own},
    }


class Between(NamedTuple):
    least: float
    most: float

    def __repr__(self) -> str:
        if self.least == 0:
            return f"at most {self.most:g}"
        return f"at least {self.least:g}" if self.most > 1e99 else "from {:g} to {:g}".format(*self)


def at_most(most: float) -> Between:
    return Between(0, most)


def at_least(least: float) -> Between:
    return Between(least, 1e100)


def near(value: float, margin: float) -> Between:
    return Between(value - margin, value + margin)


class Trial(Bench):
    """A bench that keeps its events, and says in one sentence what is not as expected."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.events: list[Event] = []
        self.listeners.append(self.events.append)
        self.may_reset = False
        """Whether the check itself makes a board crash or hang."""

    @property
    def world(self) -> Rig:
        return self._needs_rig()

    @property
    def node(self) -> Device:
        return self.world.devices[NODE]

    @property
    def heard(self) -> list[Contact]:
        return [each for each in self.events if isinstance(each, Contact) and each.reading]

    @property
    def troubles(self) -> list[str]:
        return [each.text for each in self.events if isinstance(each, Notice) and each.is_trouble]

    def fail(self, complaint: str, board: str = NODE) -> NoReturn:
        title = next(each for each in self.testbed.boards if each.name == board).board.get("title")
        pytest.fail(f"On {board} ({title or 'wired'}), {complaint}", pytrace=False)

    def expect(self, what: str, came: Any, wanted: Any, board: str = NODE) -> None:
        if isinstance(wanted, Between):
            is_right = isinstance(came, int | float) and wanted.least <= came <= wanted.most
        else:
            is_right = came == wanted
        if not is_right:
            shown = f"{came:,.7g}" if isinstance(came, float) else repr(came)
            self.fail(f"{what} should be {wanted!r}, but came out as {shown}.", board)

    def expect_soundness(self) -> None:
        """What must hold whatever a check has done."""
        for name, score in self.scores.items():
            if wrong := self.scorers[name].first_wrong:
                contact, truth = wrong
                assert contact.reading
                rows = zip(score.node.values, contact.reading.values, truth, strict=True)
                known = [each for each in rows if None not in each[1:]]
                value, came, true = max(known, key=lambda r: abs(r[1] - r[2]) - (r[0].slack or 0))  # type: ignore[operator]
                what = f"{value.name} in slot {contact.slot}"
                self.expect(what, value.exported(came), value.exported(true), name)
            nonces: Counter[tuple[int, str, str]] = Counter()
            keys = 0
            for each in self.sent(node=name):
                opens = each.kind in ("Call", "Welcome", "Accept")
                # A node that speaks first keeps to its old key until it has an order.
                keys += each.kind in ("Welcome", "Accept", "Book", "Watch", "Adapt")
                nonces[0 if opens else keys, each.kind, each.stamp] += each.direction == "up"
            again = [f"{kind} {stamp}" for (_, kind, stamp), count in nonces.items() if count > 1]
            self.expect("the nonces that were used twice", again[:3], [], name)
        for name, device in self.rig.devices.items() if self.rig and not self.may_reset else ():
            self.expect("the resets by the watchdog", device.resets.count("watchdog"), 0, name)

    def await_readings(self, count: int = 1, within_slots: int | None = None) -> None:
        """Runs until each node has given so many more readings, and fails if one is too late.

        By default there is time for a node that has lost touch to call by itself.
        """
        within_slots = within_slots or 2 * LONGEST_BACKOFF_MS // self.testbed.slot_ms + 10 * count
        before = len(self.heard)
        for _ in range(within_slots):
            self.run(1)
            counts = Counter(each.node.name for each in self.heard[before:])
            if not (late := [name for name in self.scorers if counts[name] < count]):
                return
        trouble = self.monitor.sessions[late[0]].trouble
        came = f"{counts[late[0]]} did" + (f": it {trouble.text}" if trouble else ".")
        self.fail(f"{count} readings should come in {within_slots} slots, but {came}", late[0])

    def sent(self, *kinds: str, node: str | None = None) -> list[Packet]:
        """The packets of these kinds, or of any, that boards have sent."""
        out = [each for each in self.packets if each.fate not in ("held", "injected")]
        return [p for p in out if p.kind in (kinds or [p.kind]) and node in (None, p.node)]

    def usage_over(self, slots: int) -> Usage:
        """Runs on, and gives what the meters of the simulated node read in that time."""
        self.start()
        before = self.node.usage()
        self.run(slots)
        return self.node.usage().plus(before.times(-1))

    def move(self, *times_ms: float, pin: int = 4, first: int = 1) -> None:
        """Gives a pin the level `first` and the other in turn, at these times from now."""
        for number, at_ms in enumerate(times_ms):
            self.set_level(NODE, pin, (first + number) % 2, at_ms)

    def flash_writes(self) -> dict[str, int]:
        """When each file in the node's flash was last written."""
        paths = [each for each in self.node.folder.rglob("*") if each.is_file()]
        return {p.name: p.stat().st_mtime_ns for p in paths if p.suffix not in (".log", ".pyc")}

    def can(self, board: str, ability: str) -> bool:
        try:
            return bool(self.control(board, ability))
        except LacksAbility:
            return False

    def restartable(self, *boards: str) -> list[str]:
        """Those with a power switch or a port. If none has one, the first says what it needs."""
        ports = [name for name, each in self.testbed.rig.items() if each.port]
        ports += [each.name for each in self.testbed.gateways]
        able = [name for name in boards if name in ports or self.can(name, "power")]
        return sorted(able, key=ports.__contains__) or [boards[0]]

    def sleepers(self) -> list[str]:
        """The nodes that ought to keep appointments. With none, the check is skipped."""
        sessions = self.monitor.sessions.values()
        old = [each for each in sessions if each.firmware and each.firmware.release == "0.1"]
        names = [s.node.name for s in sessions if s.node.sleep != "never" and s not in old]
        if not names:
            pytest.skip("needs a node that sleeps" + ", with firmware 0.2 or later" * bool(old))
        return names


Start = Callable[..., Trial]


def gaps(times: list[Any]) -> list[Any]:
    return [later - earlier for earlier, later in pairwise(times)]


def changes(values: list[Any]) -> list[Any]:
    return [later for earlier, later in pairwise(values) if later != earlier]
