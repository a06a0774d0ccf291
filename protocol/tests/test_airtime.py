import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoii_protocol.airtime import DutyLedger, airtime_us

HOUR_MS = 3_600_000


@pytest.mark.parametrize(
    ("length", "spreading_factor", "bandwidth_khz", "expected_us"),
    [(10, 7, 125, 41_216), (10, 12, 125, 991_232), (10, 7, 500, 10_304)],
)
def test_known_airtimes(length, spreading_factor, bandwidth_khz, expected_us):
    assert airtime_us(length, spreading_factor, bandwidth_khz) == expected_us


def test_every_row_of_the_reference_table(shared_file):
    text = shared_file("reference/hardware.md").read_text()
    rows = re.findall(r"^\| (\d+) \| (\d+) \| (\d) \| (\d+) \| (\d+)(.*?) \| (\d+) \|", text, re.M)
    assert len(rows) == 18
    for factor, khz, rate, preamble, length, remarks, expected_us in rows:
        numbers = map(int, (length, factor, khz, rate, preamble))
        flags = "no CRC" not in remarks, "implicit" not in remarks
        assert airtime_us(*numbers, *flags) == int(expected_us)


@given(st.lists(st.tuples(st.integers(0, 400_000), st.integers(1, 1500)), min_size=30, max_size=90))
def test_no_sliding_hour_exceeds_the_limit_even_on_a_fast_clock(attempts):
    ledger, now_ms, sent = DutyLedger(1), 0, []
    for gap_ms, airtime_ms in attempts:
        now_ms += gap_ms
        if ledger.spend(int(now_ms * 1.01), airtime_ms):
            sent.append((now_ms, airtime_ms))
    assert sent
    for end_ms, _ in sent:
        assert sum(ms for at_ms, ms in sent if end_ms - HOUR_MS <= at_ms <= end_ms) <= 3600


def test_the_whole_budget_can_be_used_and_comes_back():
    ledger = DutyLedger(10)
    assert ledger.spend(0, 36_000)
    assert not ledger.spend(HOUR_MS, 1)
    assert ledger.spend(HOUR_MS + 120_000, 36_000)
    assert ledger.used_ms(10**12) == 0
