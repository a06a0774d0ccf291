"""Times that host and nodes both count on."""

# A sleeping node opens its window at least this long before its turn, and keeps it open as long
# after. It covers the jitter of the host, USB and the gateway.
TURN_MARGIN_MS = 50

# How long a node listens for the start of an answer to its call or report.
ANSWER_WAIT_MS = 600

# A node that has answered listens in this many more turns, in case its reply was lost.
RETRY_TURNS = 2

# After its lease, a node listens in this many turns. If nothing comes in them, it calls.
WAITING_TURNS = 16

# A deep sleeper boots with about 40 times the current of light sleep. A rest shorter than that
# many boots is spent in light sleep.
BOOTS_TO_BREAK_EVEN = 40

_WANDER_PPM = 500


def doubt_ms(span_ms: int, rate_error_ppm: int, misses: int) -> int:
    """How far off a turn may be, this long after the last known one. Each miss widens it."""
    # The clock's rate was measured under wander too, so at worst it is out by twice that.
    wander_ppm = min(_WANDER_PPM * (6 + 2 * misses) // 5, 2 * _WANDER_PPM)
    margin_ms = TURN_MARGIN_MS * (2 + misses) // 2
    return margin_ms + span_ms * (rate_error_ppm + wander_ppm) // 1_000_000
