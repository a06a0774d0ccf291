import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoii_protocol.lines import MAX_PAYLOAD_BYTES, LineDecoder, encode_line
from aoii_protocol.messages import Heard, decode_message, encode_message

payloads = st.binary(min_size=1, max_size=MAX_PAYLOAD_BYTES)
BOOT_TEXT = b"ets Jun  8 2016 00:22:57\r\n\r\nrst:0x1 (POWERON_RESET)\r\n#\xfe>>> "


@given(payloads)
def test_a_line_has_no_control_byte_and_two_fit_the_input_ring(payload):
    line = encode_line(payload)
    assert min(line[:-1]) >= 0x20
    assert 2 * len(line) <= 260


@given(st.lists(st.tuples(st.binary(max_size=200), payloads), max_size=5), st.integers(0, 999))
def test_finds_every_payload_among_garbage_and_half_lines_however_it_is_cut(pieces, seed):
    chance = random.Random(seed)
    stream = BOOT_TEXT
    for garbage, payload in pieces:
        line = encode_line(payload)
        stream += garbage + line[: chance.randrange(len(line))] + line
    decoder, found = LineDecoder(), []
    while stream:
        cut = chance.choice([1, 2, 7, 300])
        found += decoder.feed(stream[:cut])
        stream = stream[cut:]
    assert found == [payload for _, payload in pieces]


@given(payloads)
def test_every_flipped_bit_is_rejected(payload):
    line = encode_line(payload)
    for bit in range(8 * len(line)):
        spoiled = (int.from_bytes(line) ^ 1 << bit).to_bytes(len(line))
        assert LineDecoder().feed(spoiled) == []


def test_a_line_that_never_ends_is_dropped():
    decoder = LineDecoder()
    assert decoder.feed(b"#" + b"A" * 10_000) == []
    assert decoder._text is None


def test_a_console_that_adds_a_carriage_return_does_no_harm():
    assert LineDecoder().feed(encode_line(b"x").replace(b"\n", b"\r\n")) == [b"x"]


def test_a_payload_too_long_is_refused():
    with pytest.raises(ValueError, match="1 to 68 bytes"):
        encode_line(bytes(MAX_PAYLOAD_BYTES + 1))


def test_a_message_keeps_its_fields_and_tail_and_is_nothing_when_cut_short():
    (payload,) = LineDecoder().feed(encode_message(Heard(-120, -60), b"packet"))
    assert decode_message(payload) == Heard(-120, -60)
    assert decode_message(payload).tail == b"packet"
    assert [decode_message(payload[:length]) for length in range(4)] == [None] * 4
