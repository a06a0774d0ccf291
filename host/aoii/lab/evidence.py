"""What pytest is told of a bench: properties for JUnit, and an account of a failed test."""

from collections.abc import Iterator

from aoii.config.spec import NodeSpec
from aoii.core.readings import Values
from aoii.lab.baseline import figures_of
from aoii.lab.bench import Bench
from aoii.service.packets import Packet

_TAIL_PACKETS = 20
_PACKETS_BEFORE_WRONG = 6


def set_up_of(bench: Bench) -> dict[str, str | int]:
    """What it takes to run a bench again: its seed, its kind of boards and their firmware."""
    boards = f"simulated on {bench.rig.runtime.name}" if bench.rig else "real"
    firmware = {f"firmware.{name}": text for name, text in bench.firmware.items()}
    return {"seed": bench.channel.seed, "boards": boards, **firmware}


def properties_of(bench: Bench) -> Iterator[tuple[str, object]]:
    yield from set_up_of(bench).items()
    for node, figures in figures_of(bench.scores).items():
        yield from ((f"score.{node}.{name}", x) for name, x in figures.items() if x is not None)


def account_of(bench: Bench) -> str:
    """The set-up, the scores, the first wrong reading and the last packets."""
    lines = [", ".join(f"{name} {value}" for name, value in set_up_of(bench).items())]
    lines += map(repr, bench.scores.values())
    packets = bench.packets
    wrong = [each.first_wrong for each in bench.scorers.values() if each.first_wrong]
    if wrong:
        contact, truth = min(wrong, key=lambda each: each[0].slot)
        node, slot = contact.node, contact.slot
        assert contact.reading
        lines += [
            "",
            f"The first wrong reading came from {node.name} in slot {slot}: it said "
            f"{_text(node, contact.reading.values)}, and the truth was {_text(node, truth)}.",
        ]
        before = [each for each in packets if each.node == node.name and each.slot <= slot]
        lines += map(str, before[-_PACKETS_BEFORE_WRONG:])
    return "\n".join([*lines, "", *_tail(packets)])


def _tail(packets: list[Packet]) -> list[str]:
    tail = packets[-_TAIL_PACKETS:]
    heading = (
        f"The last {len(tail)} of {len(packets):,} packets:" if tail else "No packet was sent."
    )
    return [heading, *map(str, tail)]


def _text(node: NodeSpec, values: Values) -> str:
    known = [(spec, x) for spec, x in zip(node.values, values, strict=True) if x is not None]
    return " ".join(f"{spec.name}={spec.exported(value)}" for spec, value in known)
