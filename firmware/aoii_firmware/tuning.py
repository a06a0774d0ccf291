"""Takes in a new tuning over the air, piece by piece, and keeps it in the flash."""

import os

from aoii_protocol.frames import Tune


class Transfer:
    """The part of a tuning that has arrived. It does not outlast a sleep."""

    def __init__(self) -> None:
        self.received = b""
        self._most_bytes = 0

    def take(self, piece: Tune) -> bool:
        """Adds a piece if it is the next. Returns whether the transfer is further than ever."""
        if not piece.offset:
            self.received = b""
        if piece.offset == len(self.received) and piece.offset + len(piece.tail) <= piece.total:
            self.received += piece.tail
        is_further = len(self.received) > self._most_bytes
        self._most_bytes = max(self._most_bytes, len(self.received))
        return is_further

    def write(self, path: str) -> None:
        """Replaces the file in one step, so that a power cut leaves the old tuning or the new."""
        with open(path + ".new", "wb") as file:
            file.write(self.received)
        os.rename(path + ".new", path)
