import hmac

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESCCM
from hypothesis import given
from hypothesis import strategies as st

from aoii_protocol.ccm import Ccm
from aoii_protocol.packets import session_key

NIST_KEY = bytes(range(0x40, 0x50))
RFC_KEY = bytes(range(0xC0, 0xD0))
PUBLISHED = {
    "SP 800-38C example 1": (
        (NIST_KEY, 4, bytes(range(0x10, 0x17)), bytes(range(8)), bytes(range(0x20, 0x24))),
        "7162015b4dac255d",
    ),
    "SP 800-38C example 2": (
        (NIST_KEY, 6, bytes(range(0x10, 0x18)), bytes(range(16)), bytes(range(0x20, 0x30))),
        "d2a1f0e051ea5f62081a7792073d593d1fc64fbfaccd",
    ),
    "RFC 3610 packet 1": (
        (
            RFC_KEY,
            8,
            bytes.fromhex("00000003020100a0a1a2a3a4a5"),
            bytes(range(8)),
            bytes(range(8, 31)),
        ),
        "588c979a61c663d2f066d0c2c0f989806d5f6b61dac38417e8d12cfdf926e0",
    ),
}


@pytest.mark.parametrize(("inputs", "expected"), PUBLISHED.values(), ids=PUBLISHED)
def test_published_vectors_on_both_interpreters(inputs, expected, micropython):
    key, tag_bytes, nonce, header, plain = inputs
    assert Ccm(key, tag_bytes).seal(nonce, header, plain).hex() == expected
    assert Ccm(key, tag_bytes).open(nonce, header, bytes.fromhex(expected)) == plain
    printed = micropython(
        "from aoii_protocol.ccm import Ccm\n"
        f"print(Ccm({key!r}, {tag_bytes}).seal({nonce!r}, {header!r}, {plain!r}).hex())"
    )
    assert printed.strip() == expected


keys = st.binary(min_size=16, max_size=16)


@given(keys, st.binary(min_size=13, max_size=13), st.binary(max_size=40), st.binary(max_size=40))
def test_agrees_with_openssl(key, nonce, header, plain):
    assert Ccm(key).seal(nonce, header, plain) == AESCCM(key, 4).encrypt(nonce, plain, header)


@given(keys, st.binary(min_size=8, max_size=8), st.binary(min_size=10, max_size=10))
def test_session_key_is_an_hmac(key, challenge, stamp):
    expected = hmac.digest(key, b"aoii session" + challenge + stamp, "sha256")[:16]
    assert session_key(key, challenge, stamp) == expected
