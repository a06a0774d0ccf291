"""Users' text and counts, made fit for a terminal."""

from collections.abc import Sequence

_LONGEST_QUOTE = 60
_LONGEST_LIST = 12


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def quoted(text: str) -> str:
    return f"'{printable(shortened(text))}'"


def listed(texts: Sequence[str]) -> str:
    shown = ", ".join(quoted(text) for text in texts[:_LONGEST_LIST])
    more = len(texts) - _LONGEST_LIST
    return f"{shown} and {more:,} more" if more > 0 else shown


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
