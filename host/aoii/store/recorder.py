"""Ties a run to its store: picks up where the last run ended, and records this one."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from aoii.core.events import Contact, Event, Notice
from aoii.core.learner import learner_settings, make_node_learner
from aoii.core.session import Session
from aoii.core.slots import Now, Slots
from aoii.core.truth import World
from aoii.durations import DAY_MS
from aoii.store.runs import Progress, RunLog
from aoii.store.store import SavedLearner, Store

# A snapshot is large, and the contacts since the last one say the same.
_CONTACTS_PER_SNAPSHOT = 32
# When a snapshot does not fit, the new learners are taught from this many contacts in all.
_RELEARNED_CONTACTS = 50_000
_RECENT_CONTACTS = 100
# A computer with no clock battery starts long before 2020, until it has heard the time.
_CLOCK_SET_UNIX_MS = 1_577_836_800_000
# A pause longer than this is more likely a wrong clock. At the shortest slots, a Join could not
# even hold the slot's number.
_LONGEST_PAUSE_MS = 5 * 365 * DAY_MS
_MOST_PAUSED_SLOTS = 1 << 30


class Snapshot(NamedTuple):
    """A node's battery tally on its way to the store, and now and then its learner."""

    series: int
    tally: str
    saved: SavedLearner | None = None
    matrix: list[list[float]] | None = None


class Recalled(NamedTuple):
    """A session that has been given what was stored."""

    session: Session
    unsaved: int
    """How many contacts its learner has had since its stored snapshot."""
    is_sound: bool
    """False if that snapshot was damaged."""


class Recorder:
    """Once a run has resumed, what touches the store belongs to the store's thread.

    `follow`, `release` and the taking of snapshots belong to the radio loop.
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
        self._has_origin = False
        self._skew_ms = 0.0

    def resume(self, sessions: list[Session], now: Now) -> Iterator[tuple[str, str]]:
        """Gives the sessions what was stored, and the slots their origin.

        Yields the subject and the text of each warning.
        """
        self._skew_ms = now.unix_ms - now.ms
        recalled = self.recall(sessions)
        lasts = [session.estimate.last for session in sessions if session.estimate.last]
        if warning := self._resume_slots(max(lasts, key=lambda c: c.slot, default=None), now):
            yield "The computer's clock", warning
        yield from self.follow(recalled, now)
        with self._store.transaction():
            self.log = RunLog(self._store, self._slots.slot_ms, now.unix_ms, self._world)
        self.begin_parts(sessions)

    def recall(self, sessions: list[Session]) -> list[Recalled]:
        """Gives sessions that are not yet being served what was stored for their nodes."""
        recalled = []
        for session in sessions:
            node = session.node
            series = self._series[node.id] = self._store.series(node, self._slots.slot_ms)
            last_series = self._store.last_series(node.id) or series
            if tally := self._store.tally(last_series):
                session.battery.resume(tally, session.estimate.learner)
            recalled.append(self._resume_estimate(session, _RELEARNED_CONTACTS // len(sessions)))
            # The tally of a later series has counted the time since this one's last contact.
            if last_series == series:
                session.battery.continue_from(session.estimate.last_heard)
            session.resume()
        return recalled

    def follow(self, recalled: list[Recalled], now: Now) -> Iterator[tuple[str, str]]:
        """Takes snapshots of these sessions from now on. Yields warnings, as `resume` does."""
        for session, unsaved, is_sound in recalled:
            self._sessions[session.node.id], self._unsaved[session.node.id] = session, unsaved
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
        """Records that these sessions leave the run, which has come so far."""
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
        return self._snapshots({*heard}, _CONTACTS_PER_SNAPSHOT)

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
                        store.save_tally(item.series, item.tally)
                        if item.saved:
                            store.save_learner(item.series, item.saved, item.matrix)
                    elif isinstance(item, Notice):
                        store.add_notice(item)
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
            tally = json.dumps(vars(session.battery.gauge.tally))
            if self._unsaved[node_id] < least_unsaved:
                snapshots.append(Snapshot(series, tally))
                continue
            learner, slot = session.estimate.learner, session.estimate.last_slot
            settings = learner_settings(session.node, self._slots.slot_ms)
            saved = SavedLearner(slot, settings, json.dumps(learner.snapshot()))
            snapshots.append(Snapshot(series, tally, saved, learner.matrix()))
            self._unsaved[node_id] = 0
        return snapshots

    def _resume_estimate(self, session: Session, most_contacts: int) -> Recalled:
        node, estimate, store = session.node, session.estimate, self._store
        series, slot_ms = self._series[node.id], self._slots.slot_ms
        saved, restored_slot, unsaved, is_sound = store.learner(series), None, 0, True
        forgotten_slot = store.forgotten_slot(series)
        for contact in store.contacts(series, node, store.slot_before_last(series, 1) - 1):
            # Even a fresh run must go on after this one.
            estimate.last = contact
        if self._fresh and estimate.last and series not in self._forgotten:
            forgotten_slot = estimate.last_slot
        self._forgotten[series] = forgotten_slot
        after_slot = -1 if forgotten_slot is None else forgotten_slot
        if estimate.last_slot > after_slot:
            self.resumed.append(node.name)
        if forgotten_slot is not None and saved and saved.slot <= forgotten_slot:
            saved = None
        if saved and saved.settings == learner_settings(node, slot_ms):
            try:
                if (snapshot := json.loads(saved.snapshot)) is None:
                    restored_slot = -1  # a policy that cannot be saved is taught every contact
                else:
                    estimate.learner.restore(snapshot)
                    restored_slot = saved.slot
            except (ValueError, TypeError, LookupError):
                estimate.learner, is_sound = make_node_learner(node, slot_ms, self._horizon), False

        learned_slot = restored_slot
        if learned_slot is None:
            learned_slot = store.slot_before_last(series, most_contacts)
        recent_slot = min(
            store.slot_before_last(series, _RECENT_CONTACTS),
            store.slot_before_last(series, 1, readings_only=True) - 1,
        )
        first_slot = min(learned_slot, recent_slot)
        if forgotten_slot is not None:
            first_slot = max(first_slot, forgotten_slot)
        for contact in store.contacts(series, node, first_slot):
            estimate.remember(contact)
            if contact.slot > learned_slot:
                estimate.learn(contact, contact.threshold or 1)
                unsaved += 1
        if restored_slot is None:
            estimate.learner.restart_budget()
        return Recalled(session, unsaved, is_sound)

    def _resume_slots(self, last: Contact | None, now: Now) -> str | None:
        """Slot numbers run on by the wall clock if that can be believed, and always go forward."""
        slot_ms, warning = self._slots.slot_ms, None
        if now.unix_ms < _CLOCK_SET_UNIX_MS:
            warning = "is not set, so readings get wrong times until it is."
        stored_unix_ms = self._store.origin_unix_ms(slot_ms)
        if stored_unix_ms is None:
            return warning

        origins_unix_ms = [stored_unix_ms]
        if last and abs(last.unix_ms - last.slot * slot_ms - stored_unix_ms) > 2 * slot_ms:
            # The clock has been set since the origin was stored.
            origins_unix_ms.insert(0, last.unix_ms - last.slot * slot_ms)
        last_slot = last.slot if last else -1
        longest_ms = min(_LONGEST_PAUSE_MS, _MOST_PAUSED_SLOTS * slot_ms)
        pauses_ms = [now.unix_ms - origin - last_slot * slot_ms for origin in origins_unix_ms]
        pause_ms = next((each for each in pauses_ms if each <= longest_ms), -math.inf)
        if pause_ms != pauses_ms[0] or pause_ms < -2 * slot_ms:
            warning = warning or "has jumped since the last run, or was wrong then."
        self._slots.origin_ms = now.ms - last_slot * slot_ms - max(pause_ms, 0)
        return warning
