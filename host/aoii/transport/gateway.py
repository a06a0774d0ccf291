"""A gateway, or a wired node, as the host drives it."""

import contextlib
import heapq
import math
import threading
from collections import deque
from collections.abc import Callable
from enum import Enum
from functools import partial
from itertools import count
from typing import Generic, NamedTuple, TypeVar

from aoii.config.spec import GatewaySpec
from aoii.core.slots import Slots
from aoii.errors import UserError
from aoii.lab.channel import Channel
from aoii.transport.identity import check_identity, explain_silence
from aoii.transport.port import Port
from aoii.transport.tasks import Clock, Task, Wait
from aoii_protocol import outcomes
from aoii_protocol.airtime import DutyLedger
from aoii_protocol.messages import Heard, Identify, Identity, Message, Sent, Transmit
from aoii_protocol.synthetic import DOWNLINK, UPLINK

T = TypeVar("T")

_BOOT_MS = 8000  # opening a port resets many boards
_ASK_AGAIN_MS = 500
_REOPEN_MS = 1000
_MOST_WAITING_PACKETS = 64


class Delivery(Enum):
    """What became of a packet at the gateway. Only one that was sent can count as lost."""

    SENT = "sent"
    HELD = "held back for the duty cycle"
    RADIO_FAULT = "the radio failed"
    NO_GATEWAY = "the board does not answer"


_DELIVERIES = {outcomes.OK: Delivery.SENT, outcomes.HELD_FOR_DUTY_CYCLE: Delivery.HELD}


class Packet(NamedTuple):
    data: bytes
    heard_ms: float
    rssi_dbm: int | None = None
    snr_db: float | None = None


class Exchange(NamedTuple, Generic[T]):
    delivery: Delivery
    answer: T | None = None
    packet: Packet | None = None


class Gateway:
    def __init__(self, spec: GatewaySpec, port: Port, clock: Clock, slots: Slots) -> None:
        self.spec = spec
        self.port = port
        self.ledger = DutyLedger(spec.radio.duty_permille if spec.radio else 1000)
        self.identity: Identity | None = None
        self.channel: Channel | None = None
        """Spoils packets at this end of the link, for tests on real boards."""
        self._clock = clock
        self._slots = slots
        self._tickets = count()
        self._outcome: Sent | None = None
        self._echoed = False
        self._heard: deque[Packet] = deque(maxlen=_MOST_WAITING_PACKETS)
        self._delayed: list[tuple[float, int, Callable[[], None]]] = []
        self._reopen_ms = 0.0
        self._reopening: threading.Thread | None = None

    def connect(self) -> Task[Identity]:
        """Opens the port, and makes sure that the right firmware is on it."""
        self.port.open()
        deadline_ms = self._clock.now_ms() + _BOOT_MS
        while self.identity is None:
            if self._echoed or self._clock.now_ms() >= deadline_ms:
                raise UserError(explain_silence(self.spec, self.port, self._echoed))
            self.port.send(Identify())
            yield from self._wait_for(
                lambda: self.identity is not None, self._clock.now_ms() + _ASK_AGAIN_MS
            )
        check_identity(self.spec, self.identity)
        return self.identity

    def hear(self, until_ms: float) -> Task[Packet | None]:
        """The next packet that no exchange has claimed; None at the deadline."""
        yield from self._wait_for(lambda: bool(self._heard), until_ms)
        return self._heard.popleft() if self._heard else None

    def send(self, packet: bytes) -> Task[Delivery]:
        """Transmits a packet that has no answer."""
        ticket = self._transmit(packet)
        if isinstance(ticket, Delivery):
            return ticket
        timeout_ms = self.spec.airtime_ms(len(packet)) + self.spec.latency_ms
        yield from self._wait_for(
            lambda: self._delivery(ticket) is not None, self._clock.now_ms() + timeout_ms
        )
        return self._delivery(ticket) or Delivery.NO_GATEWAY

    def exchange(
        self, packet: bytes, timeout_ms: float, open_answer: Callable[[bytes], T | None]
    ) -> Task[Exchange[T]]:
        """Transmits, and waits for a packet that `open_answer` takes. `hear` gets the others."""
        ticket = self._transmit(packet)
        if isinstance(ticket, Delivery):
            return Exchange(ticket)
        deadline_ms = self._clock.now_ms() + timeout_ms
        others = []

        def refused() -> bool:
            return self._delivery(ticket) not in (None, Delivery.SENT)

        try:
            while True:
                yield from self._wait_for(lambda: bool(self._heard) or refused(), deadline_ms)
                if not self._heard:
                    return Exchange(self._delivery(ticket) or Delivery.NO_GATEWAY)
                heard = self._heard.popleft()
                if heard.heard_ms <= deadline_ms and (answer := open_answer(heard.data)):
                    return Exchange(Delivery.SENT, answer, heard)
                others.append(heard)
        finally:
            self._heard.extendleft(reversed(others))

    def _delivery(self, ticket: int) -> Delivery | None:
        if self._outcome is None or self._outcome.ticket != ticket:
            return None
        return _DELIVERIES.get(self._outcome.outcome, Delivery.RADIO_FAULT)

    def _transmit(self, packet: bytes) -> int | Delivery:
        """The ticket of the transmission, or why there is none."""
        now_ms = self._clock.now_ms()
        if not self.port.is_open:
            return Delivery.NO_GATEWAY
        if not self.ledger.spend(int(now_ms), math.ceil(self.spec.airtime_ms(len(packet)))):
            return Delivery.HELD
        ticket = next(self._tickets) % 256
        self._outcome = None
        if self.channel is None:
            self.port.send(Transmit(ticket), packet)
            return ticket
        arrivals = self.channel.carry(packet, self._slots.at(now_ms), DOWNLINK)
        if not arrivals or arrivals[0].delay_ms:
            self._outcome = Sent(ticket, outcomes.OK)
        for delay_ms, data in arrivals:
            self._after(delay_ms, partial(self.port.send, Transmit(ticket), data))
        return ticket

    def _after(self, delay_ms: float, action: Callable[[], None]) -> None:
        if delay_ms:
            heapq.heappush(self._delayed, (self._clock.now_ms() + delay_ms, id(action), action))
        else:
            action()

    def _wait_for(self, condition: Callable[[], bool], until_ms: float) -> Task[None]:
        while True:
            for message in self.port.receive():
                self._take(message)
            now_ms = self._clock.now_ms()
            while self._delayed and self._delayed[0][0] <= now_ms:
                heapq.heappop(self._delayed)[2]()
            if not self.port.is_open and now_ms >= self._reopen_ms:
                self._reopen_ms = now_ms + _REOPEN_MS
                self._reopen()
            if condition() or now_ms >= until_ms:
                return
            wake_ms = min(until_ms, self._delayed[0][0]) if self._delayed else until_ms
            yield Wait(wake_ms if self.port.is_open else min(wake_ms, self._reopen_ms), self.port)

    def _take(self, message: Message) -> None:
        if isinstance(message, Identity):
            self.identity = message
        elif isinstance(message, Identify):
            self._echoed = True
        elif isinstance(message, Sent):
            self._outcome = message
        elif isinstance(message, Heard) and self.channel and message.tail:
            slot = self._slots.at(self._clock.now_ms())
            for delay_ms, data in self.channel.carry(message.tail, slot, UPLINK):
                self._after(delay_ms, partial(self._keep, data, message))
        elif isinstance(message, Heard):
            self._keep(message.tail, message)

    def _keep(self, data: bytes, heard: Heard) -> None:
        packet = Packet(data, self._clock.now_ms())
        if self.spec.radio:
            packet = packet._replace(rssi_dbm=heard.rssi_dbm, snr_db=heard.snr_quarter_db / 4)
        self._heard.append(packet)

    def _reopen(self) -> None:
        def attempt() -> None:
            with contextlib.suppress(UserError):
                self.port.open()

        if "://" not in self.port.url:
            attempt()
        elif not (self._reopening and self._reopening.is_alive()):
            # Connecting can block for seconds, in which the other gateways must go on.
            self._reopening = threading.Thread(target=attempt, daemon=True)
            self._reopening.start()
