"""Ties a monitor to its store: picks up where the last run ended, and records this one."""

import json
from collections import Counter
from collections.abc import Callable

from aoii.core.events import Contact, Event, Notice, unix_ms
from aoii.core.learner import learner_settings, make_node_learner, teach
from aoii.service.monitor import Monitor
from aoii.service.station import Station
from aoii.store.store import SavedLearner, Store

# A snapshot is large, and the contacts since the last one say the same.
_CONTACTS_PER_SNAPSHOT = 32
# When a snapshot does not fit, the new learners are taught from this many contacts in all.
_RELEARNED_CONTACTS = 50_000
_RECENT_CONTACTS = 100


class Recorder:
    """It puts itself first among the listeners, so that nothing is shown before it is stored."""

    def __init__(
        self, store: Store, monitor: Monitor, wall_clock_ms: Callable[[], float] = unix_ms
    ) -> None:
        self._store = store
        self._monitor = monitor
        self._wall_clock_ms = wall_clock_ms
        self._slot_ms = monitor.testbed.slot_ms
        self._series = {
            name: store.series(station.spec, self._slot_ms)
            for name, station in monitor.stations.items()
        }
        self._unsaved: Counter[str] = Counter()
        self._has_origin = False
        monitor.listeners.insert(0, self._record)
        last_contacts = filter(None, map(self._resume, monitor.stations.values()))
        self._resume_slots(max(last_contacts, key=lambda contact: contact.slot, default=None))

    def save_learners(self) -> None:
        for name in +self._unsaved:
            self._save(self._monitor.stations[name])

    def _record(self, event: Event) -> None:
        if isinstance(event, Notice):
            self._store.add_notice(event, self._wall_clock_ms())
            return
        if not self._has_origin:
            self._store.set_origin(self._slot_ms, self._monitor.slots.start_ms(0) + self._skew_ms())
            self._has_origin = True
        name = event.node.name
        event.unix_ms = round(self._wall_clock_ms())
        self._store.add_contact(self._series[name], event)
        self._unsaved[name] += 1
        if self._unsaved[name] >= _CONTACTS_PER_SNAPSHOT:
            self._save(self._monitor.stations[name])

    def _save(self, station: Station) -> None:
        learner = station.learner
        saved = SavedLearner(
            station.contact_slot,
            learner_settings(station.spec, self._slot_ms),
            json.dumps(learner.snapshot()),
        )
        self._store.save_learner(self._series[station.spec.name], saved, learner.matrix())
        self._unsaved[station.spec.name] = 0

    def _skew_ms(self) -> float:
        return self._wall_clock_ms() - self._monitor.clock.now_ms()

    def _resume(self, station: Station) -> Contact | None:
        """Gives its last contact."""
        node, series = station.spec, self._series[station.spec.name]
        learned_slot = restored_slot = self._restore(station)
        if learned_slot is None:
            share = _RELEARNED_CONTACTS // len(self._series)
            learned_slot = self._store.slot_before_last(series, share)
        recent_slot = min(
            self._store.slot_before_last(series, _RECENT_CONTACTS),
            self._store.slot_before_last(series, 1, readings_only=True),
        )
        contact: Contact | None = None
        for contact in self._store.contacts(series, node, min(learned_slot, recent_slot)):
            station.remember(contact)
            if contact.slot > learned_slot:
                teach(station.learner, contact)
                self._unsaved[node.name] += 1
        if restored_slot is None:
            station.learner.restart_budget()
        station.resumed()
        return contact

    def _restore(self, station: Station) -> int | None:
        """The slot up to which the learner is now taught; None if no snapshot fits it."""
        saved = self._store.learner(self._series[station.spec.name])
        if station.learner.snapshot() is None:
            return -1
        if saved is None or saved.settings != learner_settings(station.spec, self._slot_ms):
            return None
        try:
            station.learner.restore(json.loads(saved.snapshot))
        except (ValueError, TypeError, LookupError):
            station.learner = make_node_learner(station.spec, self._slot_ms, self._monitor.horizon)
            text = "has a stored learner that cannot be read. It learns again from its polls."
            self._monitor.tell(Notice(station.spec.name, text, is_trouble=True))
            return None
        return saved.slot

    def _resume_slots(self, last: Contact | None) -> None:
        origin_unix_ms = self._store.origin_unix_ms(self._slot_ms)
        if origin_unix_ms is None:
            return
        if last:
            # The wall clock may have been set since the origin was stored.
            implied_unix_ms = last.unix_ms - last.slot * self._slot_ms
            if abs(implied_unix_ms - origin_unix_ms) > 2 * self._slot_ms:
                origin_unix_ms = implied_unix_ms
        origin_ms = origin_unix_ms - self._skew_ms()
        # A host with no clock battery may wake up in the past. Slot numbers must still go forward.
        last_slot = last.slot if last else -1
        latest_origin_ms = self._monitor.clock.now_ms() - last_slot * self._slot_ms
        self._monitor.resume(min(origin_ms, latest_origin_ms))
