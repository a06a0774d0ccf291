"""An SX1276, register by register."""

from chip_base import Chip

_FIFO, _MODE, _POWER, _POINTER, _TX_BASE, _RX_BASE, _RX_START = 0, 1, 0x09, 0x0D, 0x0E, 0x0F, 0x10
_MASK, _FLAGS, _RX_LENGTH, _SNR, _RSSI, _TX_LENGTH = 0x11, 0x12, 0x13, 0x19, 0x1A, 0x22
_CONFIG1, _CONFIG2, _CONFIG3, _PREAMBLE, _SYNC = 0x1D, 0x1E, 0x26, 0x20, 0x39
_DIO_MAP, _VERSION, _POWER_DAC = 0x40, 0x42, 0x4D
_LORA, _SLEEP, _STANDBY, _TRANSMIT, _CONTINUOUS, _SINGLE = 0x80, 0, 1, 3, 5, 6
_RX_DONE, _CRC_ERROR, _HEADER, _TX_DONE = 0x40, 0x20, 0x10, 0x08
_BANDWIDTHS_KHZ = {7: 125, 8: 250, 9: 500}
_AFTER_RESET = {
    _MODE: 0x09,
    0x06: 0x6C,  # 434 MHz
    0x07: 0x80,
    _POWER: 0x4F,
    _TX_BASE: 0x80,
    _CONFIG1: 0x72,
    _CONFIG2: 0x70,
    _PREAMBLE + 1: 8,
    _SYNC: 0x12,
    _VERSION: 0x12,
    _POWER_DAC: 0x84,
}


class Sx1276(Chip):
    INTERRUPT_PIN = "dio0"

    def load_defaults(self):
        self._registers = bytearray([_AFTER_RESET.get(address, 0) for address in range(128)])
        self._fifo = bytearray(256)
        self._next_free = 0

    def select(self):
        self._address = None

    def deselect(self):
        self.update_interrupt()

    def exchange(self, byte):
        if self._address is None:
            self._address, self._writing = byte & 0x7F, byte & 0x80
            return 0
        address = self._address
        if address == _FIFO:
            return self._use_fifo(byte)
        self._address += 1
        old = self._registers[address]
        if self._writing and address == _MODE:
            self._set_mode(byte)
        elif self._writing:
            self._registers[address] = old & ~byte if address == _FLAGS else byte
        return old

    def _use_fifo(self, byte):
        if self.state == "sleep":
            return 0
        at = self._registers[_POINTER]
        self._registers[_POINTER] = (at + 1) % 256
        if self._writing:
            self._fifo[at] = byte
        return self._fifo[at]

    def _set_mode(self, value):
        registers, mode = self._registers, value & 7
        if _SLEEP not in (mode, registers[_MODE] & 7):  # LoRa is switched only in sleep
            value = value & ~_LORA | registers[_MODE] & _LORA
        registers[_MODE] = value
        if mode == _TRANSMIT and value & _LORA:
            start = registers[_TX_BASE]
            self.transmit(
                (self._fifo + self._fifo)[start : start + registers[_TX_LENGTH]],
                antenna_dbm=self._antenna_dbm(),
                crc=bool(registers[_CONFIG2] & 4),
                explicit_header=not registers[_CONFIG1] & 1,
                low_data_rate=bool(registers[_CONFIG3] & 8),
            )
        elif mode in (_CONTINUOUS, _SINGLE) and value & _LORA:
            self._next_free = registers[_RX_BASE]
            self.enter("receive")
        else:
            self.enter("sleep" if mode == _SLEEP else "standby")

    def _antenna_dbm(self):
        power = self._registers[_POWER]
        if not power & 0x80:
            return None  # these boards have their antenna on PA_BOOST
        return (5 if self._registers[_POWER_DAC] == 0x87 else 2) + (power & 15)

    def tuning(self):
        registers = self._registers
        return {
            "frequency_khz": (int.from_bytes(registers[6:9], "big") * 32_000 + (1 << 18)) >> 19,
            "spreading_factor": registers[_CONFIG2] >> 4,
            "bandwidth_khz": _BANDWIDTHS_KHZ[registers[_CONFIG1] >> 4],
            "coding_rate": 4 + (registers[_CONFIG1] >> 1 & 7),
            "preamble_symbols": int.from_bytes(registers[_PREAMBLE : _PREAMBLE + 2], "big"),
            "sync_word": registers[_SYNC],
        }

    def receive(self, packet, rssi_dbm, snr_quarter_db, crc_ok):
        """Packets lie one after another, the damaged ones too, until receiving starts anew."""
        registers = self._registers
        registers[_RX_START], registers[_RX_LENGTH] = self._next_free, len(packet)
        for byte in packet:
            self._fifo[self._next_free] = byte
            self._next_free = (self._next_free + 1) % 256
        registers[_RSSI], registers[_SNR] = rssi_dbm + 157, snr_quarter_db % 256
        self._flag(_RX_DONE | _HEADER | (0 if crc_ok else _CRC_ERROR))
        if registers[_MODE] & 7 == _SINGLE:
            self._set_mode(registers[_MODE] & ~7 | _STANDBY)

    def finish_sending(self):
        self._registers[_MODE] = self._registers[_MODE] & ~7 | _STANDBY
        self._flag(_TX_DONE)

    def _flag(self, flags):
        self._registers[_FLAGS] |= flags & ~self._registers[_MASK]

    def interrupt_is_high(self):
        shown = (_RX_DONE, _TX_DONE, 0, 0)[self._registers[_DIO_MAP] >> 6]
        return bool(self._registers[_FLAGS] & shown)
