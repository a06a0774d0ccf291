"""An SX1262 with a TCXO on DIO3, command by command."""

import struct

import bus
from chip_base import Chip

_TX_DONE, _RX_DONE, _CRC_ERROR = 0x01, 0x02, 0x40
_OSCILLATOR_ERROR = 0x20
_SYNC_WORD = 0x740
_TCXO_MV = (1600, 1700, 1800, 2200, 2400, 2700, 3000, 3300)
_TCXO_SETTLES_MS = 3  # an assumption: between the driver's default and what makers allow
_CALIBRATION_MS = 4
_FULL_POWER_DBM = {(4, 7): 22, (3, 5): 20, (2, 3): 17, (2, 2): 14}  # by duty cycle and size
_BANDWIDTHS_KHZ = {4: 125, 5: 250, 6: 500}
_STATUS_MODES = {"standby": 2, "receive": 5, "transmit": 6}
_READS = {0x11: 2, 0x12: 2, 0x13: 2, 0x14: 2, 0x17: 2, 0x1D: 4, 0x1E: 3}  # bytes before the data
_CALIBRATE = 0x89
# Commands whose arguments are only stored.
_MASKS, _FREQUENCY, _TYPE, _MODULATION, _PACKET, _POWER = 0x08, 0x86, 0x8A, 0x8B, 0x8C, 0x8E
_BASES, _AMPLIFIER, _REGULATOR, _TCXO, _IMAGE_BAND, _SWITCH = 0x8F, 0x95, 0x96, 0x97, 0x98, 0x9D
_FALLBACK = 0x93
_AFTER_RESET = {
    _MASKS: bytes(8),
    _FALLBACK: b"\x20",
    _FREQUENCY: bytes(4),
    _TYPE: b"\0",
    _MODULATION: b"\x07\x04\x01\0",
    _PACKET: bytes(6),
    _POWER: bytes(2),
    _BASES: bytes(2),
    _AMPLIFIER: b"\x04\x07\0\x01",
    _REGULATOR: b"\0",
    _TCXO: b"",
    _IMAGE_BAND: b"\xe1\xe9",
    _SWITCH: b"\0",
}


class Sx1262(Chip):
    INTERRUPT_PIN = "dio1"
    TABLES = ("_settings", "_registers")

    def load_defaults(self):
        self._settings = dict(_AFTER_RESET)
        self._registers = {_SYNC_WORD: 0x14, _SYNC_WORD + 1: 0x24}
        self._buffer = bytearray(256)
        self._flags = self._busy_until_ms = 0
        self._errors = _OSCILLATOR_ERROR  # the TCXO has no supply yet
        self._oscillating = self._calibrated = self._continuous = False
        self._received, self._signal = bytes(2), bytes(3)
        self._command = None
        self._actions = {
            0x02: self._clear_flags,
            0x07: self._clear_errors,
            0x0D: self._write_registers,
            0x0E: self._write_buffer,
            0x80: self._standby,
            0x82: self._listen,
            0x83: self._send,
            0x84: self._sleep,
            _CALIBRATE: self._calibrate,
        }
        bus.handlers["pll_error"] = self._fail

    def is_busy(self):
        return self.state == "sleep" or bus.now_ms < self._busy_until_ms

    def select(self):
        if self.state == "sleep":
            self._errors |= _OSCILLATOR_ERROR
            self._busy_until_ms = bus.now_ms + 1
            self.enter("standby")
        self._command = None if self.is_busy() else bytearray()

    def exchange(self, byte):
        command = self._command
        if command is None:
            raise AssertionError("a byte was sent while BUSY was high")
        command.append(byte)
        offset = len(command) - 1 - _READS.get(command[0], 999)
        return _STATUS_MODES[self.state] << 4 | 2 if offset < 0 else self._read(command, offset)

    def _read(self, command, offset):
        if command[0] == 0x1D:
            return self._registers.get((command[1] << 8) + command[2] + offset, 0)
        if command[0] == 0x1E:
            return self._buffer[(command[1] + offset) % 256]
        return {
            0x11: self._settings[_TYPE],
            0x12: struct.pack(">H", self._flags),
            0x13: self._received,
            0x14: self._signal,
            0x17: struct.pack(">H", self._errors),
        }[command[0]][offset]

    def deselect(self):
        command, self._command = self._command, None
        if not command or command[0] in _READS:
            return
        opcode, arguments = command[0], bytes(command[1:])
        if opcode in (_REGULATOR, _CALIBRATE, _TYPE) and self._oscillating:
            raise AssertionError(f"command {opcode:#x} needs the standby on the RC oscillator")
        if opcode in self._settings:
            self._settings[opcode] = arguments
        else:
            self._actions[opcode](arguments)
        self.update_interrupt()

    def _fail(self):
        self._errors |= 0x40

    def _clear_flags(self, arguments):
        self._flags &= ~int.from_bytes(arguments, "big")

    def _clear_errors(self, arguments):
        self._errors = 0

    def _write_registers(self, arguments):
        for address, byte in enumerate(arguments[2:], int.from_bytes(arguments[:2], "big")):
            self._registers[address] = byte

    def _write_buffer(self, arguments):
        for at, byte in enumerate(arguments[1:], arguments[0]):
            self._buffer[at % 256] = byte

    def _start_oscillator(self):
        tcxo = self._settings[_TCXO]
        if tcxo and not self._oscillating:
            wait_ms = int.from_bytes(tcxo[1:], "big") // 64
            self._busy_until_ms = bus.now_ms + wait_ms
            is_fed = _TCXO_MV[tcxo[0]] == self.wiring["tcxo_mv"]
            self._oscillating = is_fed and wait_ms >= _TCXO_SETTLES_MS
        if not self._oscillating:
            self._errors |= _OSCILLATOR_ERROR
        return self._oscillating

    def _standby(self, arguments):
        self._oscillating = bool(arguments[0]) and self._start_oscillator()
        self.enter("standby")

    def _calibrate(self, arguments):
        self._calibrated = self._start_oscillator()
        self._oscillating = False
        self._busy_until_ms = max(self._busy_until_ms, bus.now_ms) + _CALIBRATION_MS

    def _sleep(self, arguments):
        if not arguments[0] & 4:
            self.load_defaults()
        self._oscillating = False
        self.enter("sleep")

    def _listen(self, arguments):
        if self._start_oscillator() and self._settings[_TYPE] == b"\x01":
            self._continuous = arguments == b"\xff\xff\xff"
            self.enter("receive")

    def _send(self, arguments):
        if not self._start_oscillator():
            return
        settings = self._settings
        _, implicit, length, crc, _ = struct.unpack(">HBBBB", settings[_PACKET])
        start = settings[_BASES][0]
        low_mhz, high_mhz = [4 * step for step in settings[_IMAGE_BAND]]
        dbm = _FULL_POWER_DBM[tuple(settings[_AMPLIFIER][:2])] - 22 + settings[_POWER][0]
        self.transmit(
            (self._buffer + self._buffer)[start : start + length],
            antenna_dbm=dbm if settings[_SWITCH] == b"\x01" else None,
            crc=bool(crc),
            explicit_header=not implicit,
            low_data_rate=bool(settings[_MODULATION][3]),
            dc_dc=settings[_REGULATOR] == b"\x01",
            calibrated=self._calibrated
            and low_mhz <= self.tuning()["frequency_khz"] // 1000 <= high_mhz,
        )

    def tuning(self):
        settings, registers = self._settings, self._registers
        steps = int.from_bytes(settings[_FREQUENCY], "big")
        return {
            "frequency_khz": (steps * 32_000 + (1 << 24)) >> 25,
            "spreading_factor": settings[_MODULATION][0],
            "bandwidth_khz": _BANDWIDTHS_KHZ[settings[_MODULATION][1]],
            "coding_rate": 4 + settings[_MODULATION][2],
            "preamble_symbols": int.from_bytes(settings[_PACKET][:2], "big"),
            "sync_word": registers[_SYNC_WORD] & 0xF0 | registers[_SYNC_WORD + 1] >> 4,
        }

    def receive(self, packet, rssi_dbm, snr_quarter_db, crc_ok):
        start = self._settings[_BASES][1]
        self._write_buffer(bytes([start]) + packet)
        self._received = bytes([len(packet), start])
        self._signal = bytes([-2 * rssi_dbm, snr_quarter_db % 256, -2 * rssi_dbm])
        self._flag(_RX_DONE | (0 if crc_ok else _CRC_ERROR))
        if not self._continuous:
            self._standby(b"\0")

    def finish_sending(self):
        self._oscillating = self._settings[_FALLBACK] != b"\x20"
        self._flag(_TX_DONE)

    def _flag(self, flags):
        self._flags |= flags & int.from_bytes(self._settings[_MASKS][:2], "big")

    def interrupt_is_high(self):
        return bool(self._flags & int.from_bytes(self._settings[_MASKS][2:4], "big"))
