"""Brings back what earlier runs stored: each node's estimate, and the numbering of the slots."""

import json
import math
from typing import NamedTuple

from aoii.core.events import Contact
from aoii.core.learner import learner_settings, make_node_learner
from aoii.core.session import Session
from aoii.core.slots import Now, Slots
from aoii.durations import DAY_MS
from aoii.store.store import Store

# The link's figures, such as its delivery ratio, are made anew from this many.
_RECENT_CONTACTS = 100
# A computer with no clock battery starts long before 2020, until it has heard the time.
_CLOCK_SET_UNIX_MS = 1_577_836_800_000
# A pause longer than this is more likely a wrong clock. At the shortest slots, a Join could not
# even hold the slot's number.
_LONGEST_PAUSE_MS = 5 * 365 * DAY_MS
_MOST_PAUSED_SLOTS = 1 << 30


class Recalled(NamedTuple):
    """A session that has been given what was stored."""

    session: Session
    unsaved: int
    """How many contacts its learner has had since its stored snapshot."""
    is_sound: bool
    """False if that snapshot was damaged."""


def resume_estimate(
    store: Store,
    series: int,
    session: Session,
    horizon: int | None,
    forgotten_slot: int | None,
    most_contacts: int,
) -> Recalled:
    """Restores the learner's snapshot, and teaches it the contacts since.

    With no snapshot that fits, it is taught the last `most_contacts`. Nothing of `forgotten_slot`
    or before is used.
    """
    node, estimate, slot_ms = session.node, session.estimate, session.turns.slots.slot_ms
    saved, restored_slot, unsaved, is_sound = store.learner(series), None, 0, True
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
            estimate.learner, is_sound = make_node_learner(node, slot_ms, horizon), False

    learned_slot = restored_slot
    if learned_slot is None:
        learned_slot = store.slot_before_last(series, most_contacts)
    first_slot = min(
        learned_slot,
        store.slot_before_last(series, _RECENT_CONTACTS),
        store.slot_before_last(series, 1, readings_only=True) - 1,
    )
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


def resume_slots(store: Store, slots: Slots, last: Contact | None, now: Now) -> str | None:
    """Sets the origin of `slots`, and gives any warning about the computer's clock.

    Slot numbers run on by the wall clock if that can be believed, and always go on from `last`.
    """
    slot_ms, warning = slots.slot_ms, None
    if now.unix_ms < _CLOCK_SET_UNIX_MS:
        warning = "is not set, so readings get wrong times until it is."
    stored_unix_ms = store.origin_unix_ms(slot_ms)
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
    slots.origin_ms = now.ms - last_slot * slot_ms - max(pause_ms, 0)
    return warning
