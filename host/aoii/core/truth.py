"""A node's true values, where the host can know them."""

from collections.abc import Callable

from aoii.config.spec import NodeSpec
from aoii.core.readings import Values
from aoii_protocol.synthetic import Chain, make_chain

Truth = Callable[[int], Values]
"""A node's true values in a slot. It is asked about slots in about their order."""

_REMEMBERED_SLOTS = 100_000


class ChainHistory:
    """A synthetic Markov chain that also remembers its recent states."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self.restart(chain.slot, chain.state)

    @classmethod
    def of(cls, node: NodeSpec) -> "ChainHistory | None":
        return node.synthetic and cls(make_chain(node.synthetic.settings, node.id))

    def restart(self, slot: int, state: int) -> None:
        """Has the chain go on from this state in this slot."""
        self.start = slot, state
        self._chain.resume(slot, state)
        self._states = bytearray([state])

    def state_at(self, slot: int) -> int:
        """The state in a slot. One that is too long ago gives the oldest that is remembered."""
        chain, states = self._chain, self._states
        while chain.slot < slot:
            states.append(chain.state_at(chain.slot + 1))
            if len(states) > 2 * _REMEMBERED_SLOTS:
                del states[:_REMEMBERED_SLOTS]
        return states[max(slot - chain.slot - 1, -len(states))]


def known_truth(node: NodeSpec, start: tuple[int, int] | None = None) -> Truth | None:
    """The node's true values, or None if it reads real sensors.

    `start` is the slot and the state from which a synthetic chain goes on.
    """
    chain = ChainHistory.of(node)
    if chain is None:
        return node.traced if node.plays_traces else None
    if start:
        chain.restart(*start)
    return lambda slot: (chain.state_at(slot),)
