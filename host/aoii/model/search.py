"""Search over the whole numbers."""

from collections.abc import Callable

# Further than any run lasts, and than any threshold that the parameters' ranges allow.
_FURTHEST = 1 << 62


def first_true(holds: Callable[[int], bool], guess: int = 0) -> int | None:
    """The least n >= 0 at which `holds` turns true for good, by doubling from `guess` and halving.

    A right guess costs two calls.
    """
    step = 1
    if holds(guess):
        false_at, true_at = guess - 1, guess
        while false_at >= 0 and holds(false_at):
            step *= 2
            false_at, true_at = max(false_at - step, -1), false_at
    else:
        false_at, true_at = guess, guess + 1
        while not holds(true_at):
            if true_at > _FURTHEST:
                return None
            step *= 2
            false_at, true_at = true_at, true_at + step
    while true_at - false_at > 1:
        middle = (false_at + true_at) // 2
        if holds(middle):
            true_at = middle
        else:
            false_at = middle
    return true_at
