"""Lists, counts and users' own text, made fit for a terminal or a spreadsheet."""

from collections.abc import Sequence

_LONGEST_QUOTE = 60


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def quoted(text: str) -> str:
    return f"'{printable(shortened(text))}'"


def as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running the name as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) else name  # noqa: RUF001


def first_few(names: Sequence[str], most: int) -> str:
    """Such as "a, b and 7 more"."""
    shown, more = ", ".join(names[:most]), len(names) - most
    return f"{shown} and {more:,} more" if more > 0 else shown


def listed(texts: Sequence[str], most: int = 12) -> str:
    return first_few([*map(quoted, texts)], most)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"
