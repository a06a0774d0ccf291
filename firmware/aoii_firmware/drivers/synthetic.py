"""A Markov chain inside the node, which the host follows too."""

from aoii_firmware.sensors import Sensor
from aoii_protocol.synthetic import make_chain

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Driver(Sensor):
    def __init__(self, settings: "dict[str, Any]", node_id: int) -> None:
        super().__init__(settings, node_id)
        self._chain = make_chain(settings, node_id)
        self.begin(-1, 0)

    def begin(self, slot: int, chain_state: int) -> None:
        self.kept = [slot, chain_state]

    def read(self, slot: int) -> int:
        self._chain.resume(*self.kept)
        state = self._chain.state_at(slot)
        self.kept = [slot, state]
        return state
