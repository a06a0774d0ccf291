"""What a node reads: each source gives a state for a slot, or raises."""

from aoii_protocol.synthetic import Chain, make_chain

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Source:
    # Where the source stands between readings. It is kept through a deep sleep.
    KEPT = ("slot", "state")
    slot = -1
    state = 0

    def begin(self, slot: int, chain_state: int) -> None:
        """A session starts in the slot after `slot`."""

    def read(self, slot: int) -> int:
        raise NotImplementedError


class Synthetic(Source):
    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    def begin(self, slot: int, chain_state: int) -> None:
        self.slot = slot
        self.state = chain_state

    def read(self, slot: int) -> int:
        self._chain.resume(self.slot, self.state)
        self.state = self._chain.state_at(slot)
        self.slot = slot
        return self.state


def make_source(settings: "dict[str, Any]", node: int) -> Source:
    if settings["kind"] == "synthetic":
        return Synthetic(make_chain(settings, node))
    from aoii_firmware.sensors import make_sensor

    return make_sensor(settings)
