"""Keeps an update in the flash, checks it, and builds the new files beside the old ones.

All of it is in the folder `aoii_update`, and nothing here touches the code in use until the one
rename that begins the trial. `chooser.py` takes over from there.

A *part* is a module in the bundle, whose name begins with a slash, or a user's file. A transfer is
deflated. It has a line of JSON, and then the bytes of the parts that this names: the line lists the
numbers of the parts to drop, and the name and length of each part to add.
"""

import binascii
import gc
import hashlib
import json
import os

import machine

from aoii_firmware.sleep import hold_pins, remember
from aoii_protocol.files import BUNDLE_FILE, SETTINGS_FILE, STATE_FOLDER, TUNING_FILE
from aoii_protocol.packets import update_proof
from aoii_protocol.updates import (
    BLANK_KEY,
    DAMAGED,
    IDLE,
    LOST_POWER,
    NO_ROOM,
    ON_TRIAL,
    RECEIVING,
    WINDOW_BITS,
    part_check,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

    from aoii_firmware.node import Node

    Part = tuple[str, int, int]  # its name, where it starts in its file, and its length

_FOLDER = "aoii_update/"
_NEW = "aoii_update/new/"
# After a power cut in a rename to another folder, newer littlefs hides the next name in the old one
# until something is written. These empty files sort just before the chooser and the loader, as
# the update's folder does before main.py, so that none of the three can be that name.
_GUARDS = ("aoii_a", "aoii_k")
_IS_FOLDER = 0x4000
_CHUNK_BYTES = 512
_NO_SPACE = 28


def stage() -> int:
    if _size(_FOLDER + "proof") < 0:
        return IDLE
    if _size(BUNDLE_FILE) < 0:
        return ON_TRIAL
    if _size(_FOLDER + "failure") < 0:
        return RECEIVING
    return int(_read("failure").decode() or LOST_POWER)  # a power cut leaves it empty


def proof() -> bytes:
    """That of the transfer under way, if there is one."""
    return _read("proof")


def received_bytes() -> int:
    return max(_size(_FOLDER + "data"), 0)


def free_kib() -> int:
    facts = os.statvfs(STATE_FOLDER)
    return facts[0] * facts[4] >> 10


def begin(new_proof: bytes) -> None:
    discard()
    os.mkdir(_FOLDER[:-1])
    _write("proof", new_proof)


def append(data: bytes) -> None:
    _write("data", data, "ab")


def discard() -> None:
    _remove(_FOLDER + "proof")  # first, so that what a power cut leaves counts for nothing
    for path in (_FOLDER[:-1],) + _GUARDS:
        _remove(path)


def keep() -> None:
    """Makes the code on trial the node's own."""
    os.rename(_NEW + BUNDLE_FILE, BUNDLE_FILE)


def checks() -> bytes:
    """The check of each part that an update can change."""
    return b"".join([part_check(part[0], _chunks_of(part)) for part in _parts()[0]])


def restart(node: "Node", memory: "Any") -> None:
    """Starts afresh. Unlike a reset, this is not taken for a crash."""
    remember(memory)
    hold_pins(node.board, True)
    machine.deepsleep(10)


def install_and_restart(node: "Node", memory: bytes) -> None:
    """Unpacking has a start to itself, in which the heap is still in one piece."""
    remember(0)
    install(node.settings, json.loads(memory)["trial_ms"], lambda: node.clock.stretch_ms(0))
    restart(node, 0)


def is_proven(settings: "dict[str, Any]") -> bool:
    """Whether the whole transfer is from the holder of the key, and for the code now in use."""
    digest = hashlib.sha256()
    for chunk in _chunks_of((_FOLDER + "data", 0, received_bytes())):
        digest.update(chunk)
    key, edition = map(binascii.unhexlify, (settings["node"]["key"], settings["edition"]))
    return update_proof(key, edition, digest.digest()) == proof()


def install(settings: "dict[str, Any]", trial_ms: int, feed: "Callable[[], Any]") -> None:
    """Builds the new files and begins their trial, or else notes why it could not."""
    try:
        for name in ("deadline", "old", "new"):
            _remove(_FOLDER + name)
        # Until the files are built, so that a watchdog or a power cut leaves a cause too.
        _write("failure", b"")
        if not is_proven(settings):
            raise ValueError
        os.mkdir(_FOLDER + "old")
        os.mkdir(_NEW[:-1])
        with open(_FOLDER + "data", "rb") as data:
            _build(data, settings["node"]["key"], feed)
        fixed = [SETTINGS_FILE, TUNING_FILE]
        plan = _users("") + fixed, _users(_NEW) + fixed, trial_ms
        _write("plan", json.dumps(plan).encode())
        for path in _GUARDS:
            open(path, "w").close()
        _remove(_FOLDER + "failure")
        os.rename(BUNDLE_FILE, _FOLDER + "old/" + BUNDLE_FILE)
    except (MemoryError, OSError, EOFError, ValueError) as error:
        _remove(_NEW[:-1])
        is_full = isinstance(error, MemoryError) or error.args[:1] == (_NO_SPACE,)
        _write("failure", str(NO_ROOM if is_full else DAMAGED).encode())


def _build(data: "Any", key: str, feed: "Callable[[], Any]") -> None:
    import deflate

    gc.collect()
    stream = deflate.DeflateIO(data, deflate.RAW, WINDOW_BITS)
    dropped, added = json.loads(stream.readline())
    own, driver = _parts()
    parts = driver + [part for number, part in enumerate(own) if number not in dropped]
    parts += [(name, -1, length) for name, length in added]
    index, start = "\n", 0
    for name, _, length in parts:
        if name[0] == "/":
            index += f"{name} {start} {length}\n"
            start += length
    with open(_NEW + BUNDLE_FILE, "wb") as bundle:
        bundle.write(len(index).to_bytes(2, "big") + index.encode())
        for part in parts:
            feed()
            name = part[0]
            chunks: Any = _chunks_of(part) if part[1] >= 0 else _chunks(stream, part[2])
            if name == SETTINGS_FILE:
                own_key = ('"key": "' + key + '"').encode()
                chunks = [b"".join(chunks).replace(BLANK_KEY, own_key)]
            file = bundle if name[0] == "/" else _create(name)
            for chunk in chunks:
                file.write(chunk)
            if file is not bundle:
                file.close()


def _create(name: str) -> "Any":
    steps = name.split("/")
    for depth in range(1, len(steps)):
        folder = _NEW + "/".join(steps[:depth])
        if _size(folder) < 0:
            os.mkdir(folder)
    return open(_NEW + name, "wb")


def _parts() -> "tuple[list[Part], list[Part]]":
    """The parts that an update can change, and those of the radio's driver, which it keeps."""
    with open(BUNDLE_FILE, "rb") as file:
        index = file.read(int.from_bytes(file.read(2), "big")).decode()
    own: list[Part] = []
    driver: list[Part] = []
    for line in index.split("\n")[1:-1]:
        name, start, length = line.split()
        part = name, 2 + len(index) + int(start), int(length)
        (own if name.startswith("/aoii_") else driver).append(part)
    for name in _users(""):
        own += [(path, 0, _size(path)) for path in _tree(name) if not _is_folder(path)]
    return own, driver


def _users(folder: str) -> list[str]:
    """The names in a folder that hold a user's functions, imports and recordings."""
    names = sorted(os.listdir(folder[:-1]) if folder else os.listdir())
    return [name for name in names if name[:10] in ("aoii_senso", "aoii_impor", "aoii_trace")]


def _tree(path: str) -> list[str]:
    """All that is in a folder, and then the folder."""
    inner = sorted(os.listdir(path)) if _is_folder(path) else []
    return [each for name in inner for each in _tree(path + "/" + name)] + [path]


def _remove(path: str) -> None:
    for each in _tree(path) if _size(path) >= 0 else ():
        (os.rmdir if _is_folder(each) else os.remove)(each)


def _chunks_of(part: "Part") -> "Iterator[bytes]":
    name, start, length = part
    if length:
        with open(BUNDLE_FILE if name[0] == "/" else name, "rb") as file:
            file.seek(start)
            yield from _chunks(file, length)


def _chunks(stream: "Any", length: int) -> "Iterator[bytes]":
    while length:
        chunk = stream.read(min(length, _CHUNK_BYTES))
        if not chunk:
            raise EOFError
        length -= len(chunk)
        yield chunk


def _is_folder(path: str) -> bool:
    return bool(os.stat(path)[0] & _IS_FOLDER)


def _size(path: str) -> int:
    """-1 if there is no such file. A folder's size on littlefs may be anything but that."""
    try:
        return abs(os.stat(path)[6])
    except OSError:
        return -1


def _read(name: str) -> bytes:
    return b"".join(_chunks_of((_FOLDER + name, 0, max(_size(_FOLDER + name), 0))))


def _write(name: str, data: bytes, mode: str = "wb") -> None:
    with open(_FOLDER + name, mode) as file:
        file.write(data)
