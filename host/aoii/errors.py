"""The errors that are the user's to mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(ValueError):
    """Bad input or a set-up that cannot work. The message gives the cause and the remedy."""


class LacksAbility(UserError):
    """The user's rig cannot do that to a real board. pytest skips the test, with this message."""


def in_any_case(text: str, choices: Iterable[str]) -> list[str]:
    """The choices that differ from `text` in letter case at most."""
    return [each for each in choices if each.casefold() == text.casefold()]


def suggest(wrong: str, valid: Iterable[str]) -> str:
    """A sentence that names the valid choice nearest to `wrong`, or else all of them."""
    choices = list(valid)
    if nearest := in_any_case(wrong, choices) or get_close_matches(wrong, choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}."
