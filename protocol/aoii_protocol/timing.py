"""Times that host and nodes both count on."""

# A sleeping node opens its window at least this long before its turn, and keeps it open as long
# after. It covers the jitter of the host, USB and the gateway.
TURN_MARGIN_MS = 50

# How long a node listens for the start of an answer to its call or report.
ANSWER_WAIT_MS = 600

# After power-on the processor stays awake this long, so that a flashing tool can get in.
STAY_AWAKE_MS = 60_000

# A node that has answered listens in this many more turns, in case its reply was lost.
RETRY_TURNS = 2

# A poll's lease holds whatever the reply says. If the wait that follows turns out this much
# longer, one more packet costs the node less than listening in every slot.
IDLE_TURNS_WORTH_A_SYNC = 8

# After its lease, a node listens in this many turns. If nothing comes in them, it calls.
WAITING_TURNS = 16

# A boot costs as much as light sleep for this many times as long, so a shorter rest is spent in
# light sleep. It is the chip's current when awake over that in light sleep.
BOOTS_TO_BREAK_EVEN = {"ESP32_GENERIC": 56, "ESP32_GENERIC_S3": 16}

# A longer wait for a sensor is worth loading the code for light sleep.
LONGEST_AWAKE_WAIT_MS = 40

# What a node takes its start-up to be until it has timed one. It is even, and a timed one is odd.
UNTIMED_BOOT_MS = 420

# A time that no clock reaches.
NEVER_MS = 1 << 60

# Even a sleep clock that has kept its rate so far is taken to wander by this much.
LEAST_WANDER_PPM = 500


def doubt_ms(span_ms: int, wander_ppm: int, misses: int) -> int:
    """How far off a turn may be, this long after the last known one. Each miss widens it."""
    # The clock's rate was measured under wander too, so at worst it is out by twice that.
    error_ppm = max(wander_ppm, LEAST_WANDER_PPM) * min(6 + 2 * misses, 10) // 5
    return TURN_MARGIN_MS * (2 + misses) // 2 + span_ms * error_ppm // 1_000_000


# A node that speaks first tries this often in one wake.
TRIES_PER_WAKE = 3
# Its last try listens in full in one of so many unanswered wakes, the first among them, in case
# the host has become slower. Every other try listens for `retry_wait_ms`.
WAKES_PER_FULL_WAIT = 4
# A node and its host try each other again this soon, or in the next slot, except in an outage.
LONGEST_BACKOFF_MS = 420_000
# After so many unanswered wakes in a row the host is likely gone. A deep sleeper then waits
# ever longer, up to the time below, so that it is back within an hour even by a slow clock.
MISSES_OF_AN_OUTAGE = 8
OUTAGE_BACKOFF_MS = 3_300_000
# A node that reports out of turn waits this long after its first unanswered wake.
FIRST_BACKOFF_MS = 8000
# The most by which a board's sleep clock is taken to be off, wander included.
WORST_CLOCK_PPM = 30_000


def retry_wait_ms(delay_ms: int) -> int:
    """How long most tries listen, if answers have lately taken this long to start.

    Listening for an answer that was lost is most of what a retry costs.
    """
    return min(2 * (delay_ms + TURN_MARGIN_MS), ANSWER_WAIT_MS)


def backoff_ms(misses: int, first_ms: int = FIRST_BACKOFF_MS) -> int:
    """How long a node waits after this many unanswered wakes in a row, the first being 1."""
    longest_ms = LONGEST_BACKOFF_MS * max(misses + 1 - MISSES_OF_AN_OUTAGE, 1)
    return min(first_ms << min(misses - 1, 20), longest_ms, OUTAGE_BACKOFF_MS)


def longest_backoff_slots(slot_ms: int) -> int:
    return max(LONGEST_BACKOFF_MS // slot_ms, 1)


def fallback_slots(wait_slots: int, misses: int, slot_ms: int) -> int:
    """How long a node sleeps after this many unanswered wakes in a row, the first being 1.

    `wait_slots` is the last wait that the host gave it, or 1 if there was none.
    """
    return max(backoff_ms(misses, wait_slots * slot_ms) // slot_ms, 1)
