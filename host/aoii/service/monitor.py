"""The monitor's radio loop: one thread that serves every gateway, and obeys one inbox.

Nothing in this loop waits for a disk, a terminal or a broker. It hands its events to `publish`,
which must return at once.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import ExitStack
from queue import SimpleQueue
from typing import Any, Self, TypeVar

from aoii.config.spec import GatewaySpec, NodeSpec, Testbed
from aoii.config.timetable import offsets_ms
from aoii.core.estimate import Estimate
from aoii.core.events import Event, Notice
from aoii.core.firmware import Expected
from aoii.core.learner import make_node_learner
from aoii.core.session import Session
from aoii.core.slots import Now, Slots
from aoii.core.turns import Turns
from aoii.core.update import Updates
from aoii.errors import UserError
from aoii.service.dispatcher import Dispatcher, is_awaited
from aoii.store.locks import lock_network_port
from aoii.transport.gateway import Gateway
from aoii.transport.port import Port
from aoii.transport.taps import Tap
from aoii.transport.tasks import Clock, Task, Wait, run_all

T = TypeVar("T")

Command = Callable[["Monitor"], T]
"""A function that the radio loop runs between exchanges. A `UserError` from it is a refusal."""


class Stopped(BaseException):
    """Ends a run, at a moment when nothing is half done."""


class Monitor:
    """A session for each node of a testbed, and a dispatcher for each gateway that has nodes."""

    def __init__(
        self,
        testbed: Testbed,
        keys: dict[int, bytes],
        clock: Clock,
        port_of: Callable[[GatewaySpec], Port],
        *,
        horizon: int | None = None,
        slots: Slots | None = None,
        taps: list[Tap] | None = None,
    ) -> None:
        self.testbed = testbed
        self.keys = keys
        self.clock = clock
        self.horizon = horizon
        self.slots = slots or Slots(testbed.slot_ms)
        self.publish: Callable[[list[Event]], None] = lambda events: None
        """Gets what has happened since it was last called, which is at least once a slot."""
        self.before_adopting: Callable[[Testbed], None] = lambda testbed: None
        """Gets the testbed of a reload as it comes into force."""
        self.beside: list[Callable[[], Task[Any]]] = []
        """Each makes a task that runs in the loop while the monitor does."""
        self.taps = [] if taps is None else taps
        """Each is told of every packet, and what became of it."""
        self.sessions: dict[str, Session] = {}
        self.dispatchers: list[Dispatcher] = []
        self.updates = Updates()
        self.next_slot = 0
        self.requests_ms: list[tuple[str, float]] = []
        """Which nodes users have lately asked for a reading, and when."""
        self._events: list[Event] = []
        self._locks = ExitStack()
        self._inbox: SimpleQueue[tuple[Command[Any], Future[Any]]] = SimpleQueue()
        for spec in testbed.gateways:
            offsets, nodes = offsets_ms(testbed, spec), testbed.nodes_of(spec)
            sessions = [self.make_session(each, keys[each.id], offsets[each.id]) for each in nodes]
            if sessions:
                gateway = Gateway(spec, port_of(spec), clock, self.taps)
                self.dispatchers.append(
                    Dispatcher(gateway, sessions, clock, self.slots, self._events, self.updates)
                )
                self.sessions |= {session.node.name: session for session in sessions}
        self.sessions = {node.name: self.sessions[node.name] for node in testbed.nodes}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for dispatcher in self.dispatchers:
            dispatcher.gateway.port.close()
        self._locks.close()

    @property
    def slot(self) -> int:
        """The slot under way, which is −1 before the first."""
        return self.slots.at(self.clock.now_ms())

    def now(self) -> Now:
        return Now(self.clock.now_ms(), self.clock.unix_ms())

    def submit(self, command: Command[T]) -> Future[T]:
        """Puts a command in the inbox. Any thread may call this, and so may a signal handler."""
        future: Future[T] = Future()
        self._inbox.put((command, future))
        return future

    def tell(self, subject: str, text: str, is_trouble: bool = False) -> None:
        self._events.append(Notice(subject, text, is_trouble, self.clock.unix_ms()))

    def make_session(self, node: NodeSpec, key: bytes, offset_ms: int) -> Session:
        estimate = Estimate(node, make_node_learner(node, self.slots.slot_ms, self.horizon))
        return Session(node, key, Expected.of(node), estimate, Turns(node, self.slots, offset_ms))

    def dispatcher_of(self, session: Session) -> Dispatcher:
        return next(each for each in self.dispatchers if each.gateway.spec is session.node.gateway)

    def suspend(self, sessions: list[Session]) -> None:
        """Stops serving these sessions, and publishes their last events. Their status stays."""
        for each in self.dispatchers:
            each.set_sessions([kept for kept in each.sessions.values() if kept not in sessions])
        self.flush()

    def adopt(self, testbed: Testbed, keys: dict[int, bytes], new: list[Session]) -> None:
        """Goes on with a testbed of the same gateways. Nodes that are not `new` go on as before."""
        by_id = {each.node.id: each for each in self.sessions.values()}
        for session in new:
            if earlier := by_id.get(session.node.id):
                session.take_over(earlier)
            by_id[session.node.id] = session
        self.before_adopting(testbed)
        self.testbed, self.keys = testbed, keys
        self.sessions = {node.name: by_id[node.id] for node in testbed.nodes}
        for each in self.dispatchers:
            each.set_sessions([by_id[node.id] for node in testbed.nodes_of(each.gateway.spec)])

    def vouches_for(self, name: str) -> bool:
        """Whether the values held for a node are as good as its policy means them to be."""
        session = self.sessions[name]
        if self.dispatcher_of(session).is_cut_off or self.slots.origin_ms is None:
            return False
        return session.is_current(self.slot)

    def connect(self) -> None:
        """Opens the gateways. It is enough that one works, and the others are tried on and on."""
        gateways = [each.gateway for each in self.dispatchers]
        for gateway in gateways:  # until `close`, so also while a broken connection is mended
            self._locks.enter_context(lock_network_port(gateway.port.url))
        run_all(self.clock, [each.connect() for each in gateways], [self._obey()])
        if not any(each.is_ready for each in gateways):
            raise UserError("\n".join(str(each.problem) for each in gateways))

    def join(self, patience_ms: int = 10_000) -> None:
        """Joins the nodes. Slot 0 begins on return, unless `slots` already has an origin."""
        self._run([each.join_all(patience_ms) for each in self.dispatchers])
        for name, session in self.sessions.items():
            if is_awaited(session):
                excuse = "; it may be asleep" if session.sleeps else ""
                self.tell(name, f"has not joined yet{excuse}. Still trying.")
        if self.slots.origin_ms is None:
            self.slots.origin_ms = self.clock.now_ms()
        else:
            self.next_slot = self.slot + 1
        self.flush()

    def run(self, slots: int | None = None) -> None:
        """Serves that many more slots, or goes on until it is stopped."""
        end_slot = math.inf if slots is None else self.next_slot + slots
        try:
            self._run([each.serve(self.next_slot, end_slot) for each in self.dispatchers])
        except BaseException:
            self.next_slot = int(min(self.slot + 1, end_slot))
            raise
        self.next_slot = int(end_slot)

    def flush(self) -> None:
        events = self._events.copy()
        self._events.clear()
        self.publish(events)

    def _run(self, tasks: Iterable[Task[None]]) -> None:
        try:
            beside = [self._obey(), self._keep_publishing(), *(make() for make in self.beside)]
            run_all(self.clock, tasks, beside)
        finally:
            self.flush()

    def _obey(self) -> Task[None]:
        while True:
            while not self._inbox.empty():
                command, future = self._inbox.get()
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(command(self))
                    except UserError as error:
                        future.set_exception(error)
            yield Wait(math.inf)

    def _keep_publishing(self) -> Task[None]:
        """Publishes new events, and at least once a slot. It runs after the gateways have sent."""
        published_slot = None
        while True:
            if self._events or published_slot != self.slot:
                published_slot = self.slot
                self.flush()
            yield Wait(math.inf)
