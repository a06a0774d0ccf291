"""What an estimate of airtime or current needs to know of a node. A store keeps it too."""

import json
from dataclasses import asdict, dataclass
from typing import Self

from aoii.config.boards import Profile
from aoii.config.radio import Radio
from aoii.config.spec import NodeSpec


@dataclass(frozen=True)
class Hardware:
    board: Profile
    radio: Radio | None
    sleep: str
    read_ms: int

    @classmethod
    def of(cls, node: NodeSpec) -> Self:
        return cls(node.board, node.gateway.radio, node.sleep, node.source.read_ms)

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text)
        return cls(**fields | {"radio": fields["radio"] and Radio(**fields["radio"])})

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    def airtime_ms(self, length: int) -> float:
        return self.radio.airtime_ms(length) if self.radio else 0
