"""How long an exchange with a node may take, and where in the slot its turn lies.

A slot is cut into lanes, each long enough for one exchange. A node has a lane to itself while
there is room, and else shares one; either way its offset never moves, so a sleeping node knows
when to listen. Gateways on one frequency split the slot between them.
"""

import math

from aoii.config.spec import GatewaySpec, NodeSpec, Testbed
from aoii_protocol.frames import Accept, Frame, Join, Poll, Reply
from aoii_protocol.packets import packet_bytes


def exchange_ms(gateway: GatewaySpec, request: type[Frame], answer: type[Frame]) -> float:
    """The time-out of an exchange that takes no reading."""
    airtime_ms = sum(gateway.airtime_ms(packet_bytes(kind)) for kind in (request, answer))
    return airtime_ms + gateway.latency_ms


def turn_ms(node: NodeSpec) -> int:
    polling_ms = exchange_ms(node.gateway, Poll, Reply) + node.source.read_ms
    return math.ceil(max(polling_ms, exchange_ms(node.gateway, Join, Accept)))


def shortest_slot_ms(testbed: Testbed) -> int:
    return max(turn_ms(node) * len(_sharing(testbed, node.gateway)) for node in testbed.nodes)


def offsets_ms(testbed: Testbed, gateway: GatewaySpec) -> dict[int, int]:
    """When each node's turn begins in the slot, by node id."""
    nodes = sorted(testbed.nodes_of(gateway), key=lambda node: (-turn_ms(node), node.id))
    if not nodes:
        return {}
    sharing = _sharing(testbed, gateway)
    share_ms = testbed.slot_ms // len(sharing)
    turns_ms = [turn_ms(node) for node in nodes]
    for lanes in range(len(nodes), 0, -1):
        firsts = [lane * len(nodes) // lanes for lane in range(lanes)]
        needed_ms = sum(turns_ms[first] for first in firsts)
        if needed_ms <= share_ms:
            break
    offsets: dict[int, int] = {}
    offset_ms = sharing.index(gateway) * share_ms
    for first, end in zip(firsts, [*firsts[1:], len(nodes)], strict=True):
        spare_ms = (share_ms - needed_ms) // lanes
        # A watching node keeps time by itself for hours, so it is given room on both sides.
        is_centred = end == first + 1 and nodes[first].mode != "poll"
        offsets |= {node.id: offset_ms + is_centred * spare_ms // 2 for node in nodes[first:end]}
        offset_ms += turns_ms[first] + spare_ms
    return offsets


def _sharing(testbed: Testbed, gateway: GatewaySpec) -> list[GatewaySpec]:
    radio = gateway.radio
    if radio is None:
        return [gateway]
    return [
        other
        for other in testbed.gateways
        if other.radio
        and abs(other.radio.frequency_khz - radio.frequency_khz) < radio.bandwidth_khz
    ]
