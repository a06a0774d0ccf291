"""The rule of a watching node: report once the monitor's copy has been wrong for k slots.

A *stretch* is a run of slots in which the state differs from the one last acknowledged. One that
ends within the node's patience is a *blip*, which the host never sees. One that a report cuts short
is followed to its end all the same, since that tells the host what more patience would have saved.
The summary of both is fixed at a report's first try, and repeated until one is acknowledged.

Until then the node cannot know what the monitor holds, so it goes on reporting its present state.
docs/watch.md has the summary's bits.
"""

DEFAULT_HEARTBEAT_SLOTS = 240

# The summary's fields, from its highest bits to its lowest.
FIELD_BITS = (2, 5, 5, 5, 1, 5, 5, 4)
MAX_TRIES = 15
MAX_CODE = 31

_NO_STATE = -1
# The wait between tries is the time since the first, divided by this.
_BACKOFF_DIVISOR = 4


def squeeze(count: int) -> int:
    """A count in five bits: exact up to 8, then rounded down to four steps an octave."""
    octaves = 0
    while count > 7:
        count >>= 1
        octaves += 1
    return min(4 * octaves + count, MAX_CODE)


def least_count(code: int) -> int:
    """The least count that has this code."""
    return code if code < 8 else (4 + code % 4) << (code // 4 - 1)


class Watcher:
    KEPT = (
        "_held",
        "_patience_slots",
        "_heartbeat_slot",
        "_sensed",
        "_wrong_since",
        "_wrong_moves",
        "_blips",
        "_cut",
        "_serial",
        "_summary",
        "_sent",
        "_tries",
        "_first_try_slot",
        "_next_try_slot",
    )

    def __init__(self, heartbeat_slots: int) -> None:
        self._heartbeat_slots = heartbeat_slots
        self._held = self._sensed = self._sent = _NO_STATE
        self._patience_slots = 1
        self._heartbeat_slot = self._wrong_since = self._wrong_moves = 0
        # How many, the longest, and the latest of the others.
        self._blips = [0, 0, 0]
        # The state it left, its first slot, its length once it has ended, and its moves.
        self._cut = [_NO_STATE, 0, 0, 0]
        self._serial = self._summary = self._tries = 0
        self._first_try_slot = self._next_try_slot = 0

    def sense(self, slot: int, state: int) -> bool:
        """Whether to report `state` in this slot. Slots may be skipped."""
        if state != self._sensed:
            self._note_change(slot, state)
        if self._tries:
            if slot < self._next_try_slot:
                return False
        elif slot >= self._heartbeat_slot or (
            state != self._held and slot - self._wrong_since + 1 >= self._patience_slots
        ):
            self._close_summary(slot)
        else:
            return False
        wait_slots = (slot - self._first_try_slot) // _BACKOFF_DIVISOR
        self._next_try_slot = slot + min(wait_slots, self._heartbeat_slots)
        self._tries = min(self._tries + 1, MAX_TRIES)
        self._sent = state
        return True

    def summary(self) -> int:
        """The 32 bits that go with the report that `sense` has just asked for."""
        return self._summary << FIELD_BITS[-1] | self._tries

    def acknowledged(self, slot: int, patience_slots: int) -> None:
        """The host holds the state last reported. A second acknowledgement changes nothing."""
        if not self._tries:
            return
        self._held = self._sent
        self._patience_slots = patience_slots
        self._heartbeat_slot = slot + self._heartbeat_slots
        self._tries = 0
        # Serial 0 is left to mark a new watcher.
        self._serial = self._serial % 3 + 1

    def _note_change(self, slot: int, state: int) -> None:
        cut = self._cut
        if cut[0] != _NO_STATE and not cut[2]:
            if state == cut[0]:
                cut[2] = slot - cut[1]
            else:
                cut[3] += 1

        if self._sensed == (self._sent if self._tries else self._held):
            self._wrong_since, self._wrong_moves = slot, 0
        elif state != self._held:
            self._wrong_moves += 1
        elif not self._tries:
            self._note_blip(slot - self._wrong_since)
        self._sensed = state

    def _note_blip(self, length_slots: int) -> None:
        blips = self._blips
        blips[0] += 1
        blips[2] = min(blips[1], length_slots)
        blips[1] = max(blips[1], length_slots)

    def _close_summary(self, slot: int) -> None:
        left, since, length_slots, moves = self._cut
        ended = int(length_slots > 0)
        if left != _NO_STATE and not ended:
            length_slots = slot - since + 1
        # A count under 8 is its own code.
        counts = [self._serial] + self._blips + [ended, length_slots, moves]
        self._summary = 0
        for bits, count in zip(FIELD_BITS, counts):
            self._summary = self._summary << bits | squeeze(count)

        self._first_try_slot = slot
        self._blips = [0, 0, 0]
        if self._held in (_NO_STATE, self._sensed):
            self._cut = [_NO_STATE, 0, 0, 0]
        else:
            self._cut = [self._held, self._wrong_since, 0, self._wrong_moves]
