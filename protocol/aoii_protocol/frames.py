"""What is said on the air: one class a frame. docs/wire-format.md has the bytes."""

from aoii_protocol.record import Record

VERSION = 1
MAX_NODE = 250
MAX_STATES = 64
MAX_COUNTER = 0xFFFFFF
MAX_LEASE_SLOTS = 255
MAX_PROBE_AGE_SLOTS = 0xFFFF
MAX_HEARTBEAT_SLOTS = 0xFFFF
SENSOR_FAULT = 0xFF  # in place of a state
BATTERY_STEP_MV = 20

COUNTER_BYTES = 3
CHALLENGE_BYTES = 8
BOOT_BYTES = 6
SERIAL_BYTES = 4


class Frame(Record):
    """The encrypted part of a packet. A stamp, sent in the clear or implied, makes its nonce."""

    STAMP_BYTES = 0


class Poll(Frame):
    """Host to node. If the node answers, no poll follows for `lease_slots`.

    `late_ms` is how long after the start of the node's turn the host sent it.
    """

    KIND = 1
    STAMP_BYTES = COUNTER_BYTES
    LAYOUT = ">BH"
    FIELDS = ("lease_slots", "late_ms")

    def __init__(self, lease_slots: int, late_ms: int) -> None:
        self.lease_slots = lease_slots
        self.late_ms = late_ms


class Reply(Frame):
    """Node to host, under its poll's stamp. A probe age of 0 means no probe."""

    KIND = 2
    LAYOUT = ">BHBBB"
    FIELDS = ("state", "probe_age_slots", "probe_before", "probe_after", "battery_steps")

    def __init__(
        self,
        state: int,
        probe_age_slots: int,
        probe_before: int,
        probe_after: int,
        battery_steps: int,
    ) -> None:
        self.state = state
        self.probe_age_slots = probe_age_slots
        self.probe_before = probe_before
        self.probe_after = probe_after
        self.battery_steps = battery_steps


class Join(Frame):
    """Host to node: offers a session whose counter 0 is `first_slot`.

    A synthetic source goes on from `chain_state`, its state in the slot before.
    """

    KIND = 3
    STAMP_BYTES = CHALLENGE_BYTES
    LAYOUT = ">IIB"
    FIELDS = ("first_slot", "slot_ms", "chain_state")

    def __init__(self, first_slot: int, slot_ms: int, chain_state: int) -> None:
        self.first_slot = first_slot
        self.slot_ms = slot_ms
        self.chain_state = chain_state


class Accept(Frame):
    """Node to host, under the new session key: says what the node was flashed as."""

    KIND = 4
    STAMP_BYTES = BOOT_BYTES + SERIAL_BYTES
    LAYOUT = ">BHBI"
    FIELDS = ("states", "read_ms", "sleeps", "source_crc")

    def __init__(self, states: int, read_ms: int, sleeps: int, source_crc: int) -> None:
        self.states = states
        self.read_ms = read_ms
        self.sleeps = sleeps
        self.source_crc = source_crc


class Call(Frame):
    """Node to host: it has lost touch, and is listening now. Serial 0 means no session."""

    KIND = 5
    STAMP_BYTES = BOOT_BYTES + SERIAL_BYTES
    LAYOUT = ">I"
    FIELDS = ("session_serial",)

    def __init__(self, session_serial: int) -> None:
        self.session_serial = session_serial


class Sync(Frame):
    """Host to node, unanswered: this counter's turn begins in `turn_in_ms`.

    No poll comes in the `lease_slots` turns from that one on.
    """

    KIND = 6
    STAMP_BYTES = COUNTER_BYTES
    LAYOUT = ">BI"
    FIELDS = ("lease_slots", "turn_in_ms")

    def __init__(self, lease_slots: int, turn_in_ms: int) -> None:
        self.lease_slots = lease_slots
        self.turn_in_ms = turn_in_ms


class AskStatus(Poll):
    """Host to node: a poll for the node's health, which leaves its sensor alone."""

    KIND = 7


class Status(Frame):
    """Node to host, under its request's stamp. The signal is the request's, as the node got it."""

    KIND = 8
    LAYOUT = ">IHIhbBB"
    FIELDS = (
        "firmware",
        "battery_mv",
        "uptime_s",
        "rssi_dbm",
        "snr_quarter_db",
        "sensor_faults",
        "radio_faults",
    )

    def __init__(
        self,
        firmware: int,
        battery_mv: int,
        uptime_s: int,
        rssi_dbm: int,
        snr_quarter_db: int,
        sensor_faults: int,
        radio_faults: int,
    ) -> None:
        self.firmware = firmware
        self.battery_mv = battery_mv
        self.uptime_s = uptime_s
        self.rssi_dbm = rssi_dbm
        self.snr_quarter_db = snr_quarter_db
        self.sensor_faults = sensor_faults
        self.radio_faults = radio_faults


class Watch(Frame):
    """Host to node: watch from this counter's turn on, which begins in `turn_in_ms`."""

    KIND = 9
    STAMP_BYTES = COUNTER_BYTES
    LAYOUT = ">Hi"
    FIELDS = ("heartbeat_slots", "turn_in_ms")

    def __init__(self, heartbeat_slots: int, turn_in_ms: int) -> None:
        self.heartbeat_slots = heartbeat_slots
        self.turn_in_ms = turn_in_ms


class Report(Frame):
    """Node to host, unasked: the state in this counter's slot."""

    KIND = 10
    STAMP_BYTES = COUNTER_BYTES
    LAYOUT = ">BIB"
    FIELDS = ("state", "summary", "battery_steps")

    def __init__(self, state: int, summary: int, battery_steps: int) -> None:
        self.state = state
        self.summary = summary
        self.battery_steps = battery_steps


class Ack(Frame):
    """Host to node, under its report's stamp. A patience of 0 ends the watch.

    `late_ms` is how long after the start of the node's turn the report was sent.
    """

    KIND = 11
    LAYOUT = ">Hi"
    FIELDS = ("patience_slots", "late_ms")

    def __init__(self, patience_slots: int, late_ms: int) -> None:
        self.patience_slots = patience_slots
        self.late_ms = late_ms


FRAMES: tuple[type[Frame], ...] = (
    Poll,
    Reply,
    Join,
    Accept,
    Call,
    Sync,
    AskStatus,
    Status,
    Watch,
    Report,
    Ack,
)
