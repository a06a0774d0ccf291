"""Ties a run to its store: picks up where the last run ended, and records this one."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from aoii.core.events import Backfilled, Contact, Event, Notice
from aoii.core.learner import learner_settings
from aoii.core.session import Session
from aoii.core.silence import Promise
from aoii.core.slots import Now, Slots
from aoii.core.truth import World
from aoii.store.resume import Recalled, resume_estimate, resume_slots
from aoii.store.runs import Progress, RunLog
from aoii.store.store import SavedLearner, Store

# A snapshot is large, and the contacts since the last one say the same.
_CONTACTS_PER_SNAPSHOT = 32
# When a snapshot does not fit, the new learners are taught from this many contacts in all.
_RELEARNED_CONTACTS = 50_000


class Snapshot(NamedTuple):
    """A node's battery tally and memory on their way to the store, and now and then its learner."""

    node_id: int
    series: int
    tally: str
    memory: str
    saved: SavedLearner | None = None
    matrix: list[list[float]] | None = None


class Recorder:
    """Records one run's events and snapshots, from two threads.

    After `resume`, the radio loop calls `follow`, `release` and the methods that take snapshots.
    The store's thread calls the others, which alone touch the store.
    """

    def __init__(
        self,
        store: Store,
        slots: Slots,
        horizon: int | None = None,
        *,
        fresh: bool = False,
        world: World | None = None,
    ) -> None:
        """If `fresh`, the learners start with nothing, and later runs go on from them."""
        self.resumed: list[str] = []
        """The nodes whose learners have started from earlier runs."""
        self._fresh = fresh
        self._world = world
        self._forgotten: dict[int, int | None] = {}
        self._store = store
        self._slots = slots
        self._horizon = horizon
        self._sessions: dict[int, Session] = {}
        self._series: dict[int, int] = {}
        self._unsaved: Counter[int] = Counter()
        self._promises: dict[int, Promise | None] = {}  # as stored
        self._has_origin = False
        self._skew_ms = 0.0

    def resume(self, sessions: list[Session], now: Now) -> Iterator[tuple[str, str]]:
        """Gives the sessions what was stored, and the slots their origin.

        Yields the subject and the text of each warning.
        """
        self._skew_ms = now.unix_ms - now.ms
        recalled = self.recall(sessions)
        lasts = [session.estimate.last for session in sessions if session.estimate.last]
        last = max(lasts, key=lambda contact: contact.slot, default=None)
        if warning := resume_slots(self._store, self._slots, last, now):
            yield "The computer's clock", warning
        yield from self.follow(recalled, now)
        with self._store.transaction():
            self.log = RunLog(self._store, self._slots.slot_ms, now.unix_ms, self._world)
        self.begin_parts(sessions)

    def recall(self, sessions: list[Session]) -> list[Recalled]:
        """Restores what was stored for these sessions' nodes, before the sessions are served."""
        return [self._recall(each, _RELEARNED_CONTACTS // len(sessions)) for each in sessions]

    def follow(self, recalled: list[Recalled], now: Now) -> Iterator[tuple[str, str]]:
        """Takes snapshots of these sessions from now on. Yields warnings, as `resume` does."""
        for session, unsaved, is_sound in recalled:
            self._sessions[session.node.id], self._unsaved[session.node.id] = session, unsaved
            session.last_seen = now
            # A synthetic source stands still between runs, so that no long pause must be walked.
            if session.chain and self._slots.origin_ms is not None:
                state = session.estimate.values[0] or 0
                session.chain.restart(self._slots.at(now.ms) - 1, int(state))
            if not is_sound:
                yield (
                    session.node.name,
                    "has a stored learner that cannot be read. It learns again from its polls.",
                )

    def release(self, sessions: list[Session]) -> list[Snapshot]:
        """Takes the last snapshots of these sessions."""
        node_ids = [session.node.id for session in sessions]
        snapshots = self._snapshots(node_ids, 1)
        for node_id in node_ids:
            del self._sessions[node_id], self._unsaved[node_id]
        return snapshots

    def begin_parts(self, sessions: list[Session]) -> None:
        """Records that these sessions, which are being followed, take part in the run."""
        with self._store.transaction():
            for session in sessions:
                node, series = session.node, self._series[session.node.id]
                self.log.add(session, series, node.name in self.resumed, self._forgotten[series])

    def end_parts(self, sessions: list[Session], progress: Progress, unix_ms: int) -> None:
        """Records the run's progress, and that these sessions leave it."""
        with self._store.transaction():
            self._advance(progress, unix_ms)
            for session in sessions:
                self.log.remove(session.node.id)
        leaving = {session.node.name for session in sessions}
        self.resumed = [name for name in self.resumed if name not in leaving]

    def snapshots_due(self, events: list[Event]) -> list[Snapshot]:
        """Counts these events' contacts, and takes the snapshots that they make due."""
        heard = [event.node.id for event in events if isinstance(event, Contact)]
        self._unsaved.update(heard)
        subjects = {each.subject for each in events if isinstance(each, Notice) and each.is_trouble}
        changed = [
            id_
            for id_, each in self._sessions.items()
            if each.node.name in subjects or each.journal.promise != self._promises.get(id_)
        ]
        return self._snapshots({*heard, *changed}, _CONTACTS_PER_SNAPSHOT)

    def all_snapshots(self) -> list[Snapshot]:
        return self._snapshots(+self._unsaved, 1)

    def write(
        self, items: list[Event | Snapshot], unix_ms: int, progress: Progress | None = None
    ) -> list[Event]:
        """Commits these at once. Returns the events among them, and any notice of its own.

        To spare the disk, `progress` alone is written only where there is a truth to keep.
        """
        store, slot_ms = self._store, self._slots.slot_ms
        events = [item for item in items if not isinstance(item, Snapshot)]
        if items or (progress and self.log.has_new_truth(progress)):
            with store.transaction():
                if progress:
                    self._advance(progress, unix_ms)
                for item in items:
                    if isinstance(item, Snapshot):
                        store.insert("batteries", series=item.series, tally=item.tally)
                        store.insert("memories", node_id=item.node_id, memory=item.memory)
                        if item.saved:
                            learner = item.saved._asdict() | {"matrix": json.dumps(item.matrix)}
                            store.insert("learners", series=item.series, **learner)
                    elif isinstance(item, Notice):
                        store.add_notice(item)
                    elif isinstance(item, Backfilled):
                        node_id = item.node.id
                        store.add_backfilled(self._series[node_id], item, self.log.row_of(node_id))
                    else:
                        node_id = item.node.id
                        store.add_contact(self._series[node_id], item, self.log.row_of(node_id))
                        if not self._has_origin:
                            store.set_origin(slot_ms, self._slots.start_ms(0) + self._skew_ms)
                            self._has_origin = True
        if store.follow_path():
            text = (
                "was moved or deleted. The monitor has written it anew, whole, and goes on in it."
            )
            events.append(notice := Notice(str(store.path), text, True, unix_ms))
            store.add_notice(notice)
        return events

    def finish(self, progress: Progress, unix_ms: int) -> None:
        with self._store.transaction():
            self._advance(progress, unix_ms)

    def _advance(self, progress: Progress, unix_ms: int) -> None:
        origin_ms = self._slots.origin_ms
        self.log.advance(
            progress, unix_ms, None if origin_ms is None else origin_ms + self._skew_ms
        )

    def _snapshots(self, node_ids: Iterable[int], least_unsaved: int) -> list[Snapshot]:
        snapshots = []
        for node_id in node_ids:
            session, series = self._sessions[node_id], self._series[node_id]
            self._promises[node_id] = session.journal.promise
            tally = json.dumps(vars(session.journal.battery.gauge.tally))
            snapshot = Snapshot(node_id, series, tally, session.journal.memory())
            if self._unsaved[node_id] < least_unsaved:
                snapshots.append(snapshot)
                continue
            learner, slot = session.estimate.learner, session.estimate.last_slot
            settings = learner_settings(session.node, self._slots.slot_ms)
            saved = SavedLearner(slot, settings, json.dumps(learner.snapshot()))
            snapshots.append(snapshot._replace(saved=saved, matrix=learner.matrix()))
            self._unsaved[node_id] = 0
        return snapshots

    def _recall(self, session: Session, most_contacts: int) -> Recalled:
        store, node, estimate = self._store, session.node, session.estimate
        series = self._series[node.id] = store.series(node, self._slots.slot_ms)
        last_series = store.last_series(node.id) or series
        if tally := store.tally(last_series):
            session.journal.battery.resume(tally, estimate.learner)
        estimate.last = store.last_contact(series, node)  # even a fresh run must go on after it
        forgotten_slot = self._note_what_is_kept(session, series)
        recalled = resume_estimate(
            store, series, session, self._horizon, forgotten_slot, most_contacts
        )
        # The tally of a later series has counted the time since this one's last contact.
        if last_series == series:
            session.journal.battery.continue_from(estimate.last_heard)
        session.journal.recall(store.memory(node.id), are_boards_new=self._world is not None)
        session.journal.backfill.known += (
            store.known_readings(series) if estimate.learner.adapts else []
        )
        session.resume()
        return recalled

    def _note_what_is_kept(self, session: Session, series: int) -> int | None:
        """Notes whether the node starts from earlier runs. Gives the last slot that it forgets."""
        last = session.estimate.last
        forgotten_slot = self._store.forgotten_slot(series)
        if self._fresh and last and series not in self._forgotten:
            forgotten_slot = last.slot
        self._forgotten[series] = forgotten_slot
        if session.estimate.last_slot > (-1 if forgotten_slot is None else forgotten_slot):
            self.resumed.append(session.node.name)
        return forgotten_slot
