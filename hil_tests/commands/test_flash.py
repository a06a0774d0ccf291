"""`aoii flash`, through the real mpremote, against MicroPython on a pseudo-terminal."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import threading
import tty
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from click.testing import CliRunner
from mpremote import mip
from mpremote.transport_serial import SerialTransport
from serial.tools.list_ports_common import ListPortInfo

import aoii.lab.virtual
import aoii_firmware
from aoii.cli.main import main
from aoii.config.file import load_testbed
from aoii.config.keys import load_keys
from aoii.config.settings import tuning
from aoii.devices import image, job, ports
from aoii.lab.bench import Bench
from aoii.lab.channel import Channel
from aoii.lab.virtual.rig import Rig
from aoii_protocol.files import TUNING_FILE

TESTBED = """
slot = "60s"
policy = "fixed"
period = 1
radio.region = "EU868"
gateways.hub.board = "heltec-v3"

[nodes."the \\"door\\" é"]
id = 1
board = "heltec-v3"
states = 5
source = { kind = "synthetic", r = 0.02, seed = 1 }
"""
STOCK_BOOT = (
    "# This file is executed on every boot (including wake-boot from deepsleep)\n"
    "#import esp\n#esp.osdebug(None)\n#import webrepl\n#webrepl.start()\n"
)
DOOR = 'the "door" é'
S3 = "Generic ESP32S3 module with ESP32-S3"

# What an ESP32 has and the Unix port lacks. A main.py "runs" until Ctrl-C; a sleeper stays deaf.
BOOT = """
import json, os, sys
facts = json.loads(sys.argv[1])

class machine:
    unique_id = lambda: bytes.fromhex(facts["chip_id"])
    class RTC:
        memory = lambda self, data: None
    reset = lambda: os.system("kill -9 $PPID")

class esp32_sys:
    platform = "esp32"
    class implementation:
        _machine = facts["machine"]
        _mpy = sys.implementation._mpy
        version = facts["version"]

print("rst:0xc (SW_CPU_RESET)")
while facts["has_main"] and (sys.stdin.buffer.read(1) != b"\\x03" or facts["deaf"]):
    pass
sys.modules.update({"machine": machine, "sys": esp32_sys})
"""


class PtyBoard:
    """The interpreter is started anew after each reset."""

    def __init__(self, executable, folder, chip_id, machine=S3, version=(1, 29, 0)):
        self.flash = folder / "flash"
        self.flash.mkdir(parents=True)
        (folder / "boot.py").write_text(BOOT)
        self.boots = []
        """For each, whether there was a main.py to run."""
        self._facts = {"chip_id": chip_id, "machine": machine, "version": version, "deaf": False}
        self._command = [executable, "-i", folder / "boot.py"]
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.port = os.ttyname(self._slave)
        self._lock = threading.Lock()
        self._plugged_in = True
        self._boot()
        self._keeper = threading.Thread(target=self._keep_booting)
        self._keeper.start()

    def _boot(self):
        self.boots.append((self.flash / "main.py").exists())
        facts = json.dumps(self._facts | {"has_main": self.boots[-1]})
        self._process = subprocess.Popen(
            [*self._command, facts],
            cwd=self.flash,
            env={"PATH": os.defpath},
            stdin=self._master,
            stdout=self._master,
            stderr=self._master,
        )

    def _keep_booting(self):
        while True:
            self._process.wait()
            with self._lock:
                if not self._plugged_in:
                    return
                self._boot()

    def press_reset(self, then_deaf=False):
        with self._lock:
            self._facts["deaf"] = then_deaf
            self._process.kill()
            self._process.wait()

    def unplug(self):
        with self._lock:
            self._plugged_in = False
            self._process.kill()
        self._keeper.join()
        os.close(self._master)
        os.close(self._slave)

    def put(self, files):
        for path, text in files.items():
            (self.flash / path).parent.mkdir(parents=True, exist_ok=True)
            (self.flash / path).write_text(text)

    def files(self):
        paths = [path for path in self.flash.rglob("*") if path.is_file()]
        return {str(path.relative_to(self.flash)): path.read_bytes() for path in paths}

    def name(self):
        return json.loads(self.files()["aoii.json"])["name"]


@pytest.fixture
def plug_in(micropython_runtime, tmp_path):
    if os.environ.get("AOII_MICROPYTHON"):
        pytest.skip("needs the raw REPL of the usual MicroPython, which older Unix ports lack")
    boards = []

    def plug(**facts):
        number = len(boards)
        folder = tmp_path / f"board{number}"
        boards.append(
            PtyBoard(micropython_runtime.executable, folder, f"c0ffee{number:06}", **facts)
        )
        return boards[-1]

    yield plug
    for board in boards:
        board.unplug()


@pytest.fixture(autouse=True)
def usb(monkeypatch, tmp_path):
    """The ports that the system lists. The real ones are out of reach, as is mip's index."""
    listed = []
    monkeypatch.setattr(ports.list_ports, "comports", lambda: listed)
    monkeypatch.setattr(ports, "_LINKS", tmp_path / "serial")
    monkeypatch.setattr(mip, "_PACKAGE_INDEX", str(tmp_path / "no index"))
    return listed


def usb_port(device, vid=0x10C4, serial_number="0001"):
    info = ListPortInfo(str(device), skip_link_detection=True)
    info.vid, info.pid, info.serial_number = vid, 0xEA60, serial_number
    return info


@pytest.fixture
def driver(tmp_path):
    """The stand-in driver, laid out as the real one is."""
    folder = tmp_path / "driver" / "lora"
    folder.mkdir(parents=True)
    shutil.copy(Path(aoii.lab.virtual.__path__[0], "board", "board_lora.py"), folder / "modem.py")
    (folder / "__init__.py").write_text("from .sx126x import SX1262\n")
    (folder / "sx126x.py").write_text("from . import sync_modem\nfrom .modem import SX1262\n")
    (folder / "sync_modem.py").write_text("")
    return folder.parent


@pytest.fixture
def testbed_path(tmp_path):
    (tmp_path / "testbed.toml").write_text(TESTBED, encoding="utf-8")
    return tmp_path / "testbed.toml"


@pytest.fixture
def flash(testbed_path, driver):
    def run(name, board, *options, answer=None, status=0, driver=driver):
        arguments = ["flash", name, "--testbed", testbed_path, *options]
        arguments += ["--port", board.port] if board else []
        arguments += ["--driver", driver] if driver else []
        result = CliRunner().invoke(main, map(str, arguments), answer, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run


def test_what_was_flashed_boots_and_answers_polls(flash, plug_in, testbed_path):
    boards = {"hub": plug_in(), DOOR: plug_in()}
    said = flash("gateway", boards["hub"]) + flash(DOOR, boards[DOOR])
    testbed = load_testbed(testbed_path)
    keys = load_keys(testbed)
    assert "antenna" in said
    assert keys[1].hex() not in said + str(boards["hub"].files())
    assert [board.boots for board in boards.values()] == [[False, False, True]] * 2

    rig = Rig(testbed, keys=keys)
    with Bench(testbed, Channel(), rig) as bench:
        for name, board in boards.items():
            shutil.rmtree(rig.devices[name].folder)
            shutil.copytree(board.flash, rig.devices[name].folder)
            # Nothing of a user's can take the place of the firmware or its driver.
            for module in ("lora.py", "aoii_firmware.py"):
                (rig.devices[name].folder / module).write_text("raise SystemExit")
        score = bench.run(10)[DOOR]
    assert score.replies >= 5
    assert score.wrong_replies == 0


def test_a_users_files_are_kept(flash, plug_in):
    board = plug_in()
    untouched = {"main.py.before-aoii": "older", "boot.py": "wifi", "lib/lora/modem.mpy": "mine"}
    board.put({"main.py": "mine"} | untouched)
    said = flash("hub", board)
    files = board.files()
    assert files["main.py.before-aoii-2"] == b"mine"
    assert "main.py.before-aoii-2" in said
    assert all(files[path].decode() == text for path, text in untouched.items())

    # Its firmware now runs, so the next writing must follow a boot without main.py.
    assert "1 of them written" in flash("hub", board)
    assert board.boots[-3:] == [True, False, True]
    assert board.files() == files


@pytest.mark.parametrize("own", [{}, {"lib/other.py": "mine", "lib/lora/async_modem.mpy": "mine"}])
def test_a_board_that_version_0_1_flashed_is_left_clean(flash, plug_in, monkeypatch, own):
    fresh, board = plug_in(), plug_in()
    modules = ("aoii_firmware/node", "aoii_protocol/frames", "lora/modem", "lora/sx126x")
    board.put({f"lib/{module}.mpy": "old" for module in modules} | own)
    board.put({"aoii.json": '{"name": "hub", "radio": {}}', "aoii_boots": "7"})
    board.put({"boot.py": STOCK_BOOT})
    board.put({"main.py": "import aoii_firmware.start\n\naoii_firmware.start.run()\n"})
    with monkeypatch.context() as patch:
        patch.setattr(SerialTransport, "fs_rmdir", Mock(side_effect=OSError(5, "unplugged")))
        flash("hub", board, status=2)
    assert "main.py" not in board.files()

    assert "Kept" not in flash("hub", board)
    flash("hub", fresh)
    assert board.files().keys() == fresh.files().keys() | own.keys()
    assert (board.flash / "lib").exists() == bool(own)


def test_a_harmful_pin_stops_only_the_flashing_of_its_own_board(flash, plug_in, testbed_path):
    with testbed_path.open("a") as file:
        file.write('[nodes.bad]\nid = 2\nboard = "t3-s3"\nsource = { kind = "pin", pin = 19 }')
    board = plug_in()
    assert "Nothing was flashed" in flash("bad", board, status=2)
    assert board.boots == [False]
    flash("hub", board)


def test_an_interrupted_flash_leaves_no_main_and_can_be_run_again(flash, plug_in, monkeypatch):
    board = plug_in()
    board.put({"main.py": "mine"})
    write = SerialTransport.fs_writefile

    def fail_at_the_key(transport, path, content):
        if content.startswith(b"{") and b'"key"' in content:
            write(transport, path, content[:20])
            raise OSError(5, f"could not send {content!r}")
        write(transport, path, content)

    with monkeypatch.context() as patch:
        patch.setattr(SerialTransport, "fs_writefile", fail_at_the_key)
        said = flash(DOOR, board, status=2)
    assert "run this again" in said
    assert "key" not in said
    assert not board.files().keys() & {"main.py", "aoii.json"}
    assert "3 of them written" in flash(DOOR, board)
    assert board.files()["main.py.before-aoii"] == b"mine"
    assert "aoii_draft" not in board.files()


def test_a_file_that_arrives_damaged_is_never_installed(flash, plug_in, monkeypatch):
    board = plug_in()
    write = SerialTransport.fs_writefile
    monkeypatch.setattr(
        SerialTransport, "fs_writefile", lambda self, path, data: write(self, path, data[1:])
    )
    assert "damaged" in flash("hub", board, status=2)
    assert board.files() == {}


def test_a_change_of_role_and_a_second_board_for_one_node_are_asked_about(flash, plug_in):
    first, second = plug_in(), plug_in()
    flash(DOOR, first)
    before = first.files()
    for answer in ("n\n", None):
        assert "Make it gateway 'hub'?" in flash("hub", first, answer=answer, status=2)
    assert first.files() == before
    assert first.boots[-3:] == [True] * 3, "a board that is spared is restarted"

    assert "chip c0ffee000000" in flash(DOOR, second, answer="n\n", status=2)
    assert second.files() == {}
    flash("hub", first, answer="y\n")
    assert first.name() == "hub"
    assert b"key" not in first.files()["aoii.json"]
    assert "Another board" not in flash(DOOR, second)


def test_a_board_is_found_as_the_only_one_or_by_its_chip_id(flash, plug_in, usb):
    assert "No board is plugged in" in flash(DOOR, None, status=2)
    other, door = plug_in(), plug_in()
    usb.append(usb_port(door.port))
    flash(DOOR, None)
    usb.append(usb_port(other.port))
    assert other.port in flash("hub", None, status=2)
    assert f"c0ffee000001 on {door.port}" in flash(DOOR, None)
    assert other.files() == {}


def test_a_sleeping_node_is_flashed_once_its_button_is_pressed(flash, plug_in, monkeypatch):
    board = plug_in()
    board.put({"main.py": "asleep"})
    board.press_reset(then_deaf=True)
    # A pseudo-terminal has no reset line, so the button is pressed when the pulse is due.
    monkeypatch.setattr(job.Repl, "_pulse_reset", lambda _: board.press_reset())
    assert "press its RST button" in flash("hub", board)
    assert board.name() == "hub"


def test_without_micropython_the_image_and_its_page_are_named(flash, monkeypatch):
    monkeypatch.setattr(job, "_PATIENCE_S", 0)
    master, slave = os.openpty()
    said = flash("hub", SimpleNamespace(port=os.ttyname(slave)), status=2)
    os.close(master)
    os.close(slave)
    assert "ESP32_GENERIC_S3-<date>-v<version>.bin" in said
    assert "micropython.org/download/ESP32_GENERIC_S3/" in said


@pytest.mark.parametrize(
    ("facts", "complaint"),
    [
        ({"machine": "Generic ESP32 module with ESP32"}, "no Heltec"),
        ({"machine": "Raspberry Pi Pico with RP2040"}, "no ESP32"),
        ({"machine": "Generic ESP32S3 module with Octal-SPIRAM with ESP32-S3"}, "lacks pin 36"),
        ({"version": (1, 19, 1)}, "MicroPython 1.19"),
    ],
)
def test_a_board_that_cannot_run_it_is_left_alone(flash, plug_in, facts, complaint):
    board = plug_in(**facts)
    board.put({"main.py": "mine"})
    assert complaint in flash("hub", board, status=2)
    assert board.files() == {"main.py": b"mine"}


def test_mistakes_name_their_remedy(flash, tmp_path, driver):
    absent = SimpleNamespace(port=tmp_path / "ttyUSB9")
    assert "Did you mean 'hub'?" in flash("hubb", absent, status=2)
    assert "There is no port" in flash("hub", absent, status=2)
    (present := SimpleNamespace(port=tmp_path / "ttyUSB0")).port.touch()
    (driver / "lora" / "sx126x.py").write_text("def (")
    assert "driver is damaged" in flash("hub", present, status=2)
    (driver / "lora" / "sx126x.py").unlink()
    assert "has no lora/sx126x.py" in flash("hub", present, status=2)
    (tmp_path / "testbed.chips").write_text("format = 2")
    assert "newer aoii" in flash("hub", absent, status=2)


def test_a_dry_run_touches_nothing(flash, tmp_path):
    before = set(tmp_path.iterdir())
    said = flash(DOOR, SimpleNamespace(port=tmp_path / "absent"), "--dry-run", driver=None)
    assert "lora-sync@0.1.1 and lora-sx126x@0.1.6" in said
    assert "aoii.json, main.py" in said
    assert set(tmp_path.iterdir()) == before


@pytest.fixture
def index(tmp_path, driver, monkeypatch):
    """A package index on loopback, laid out as micropython-lib's tools/build.py does it."""
    root = tmp_path / "index"
    for package, module in (("lora-sync/0.1.1", "sync_modem"), ("lora-sx126x/0.1.6", "sx126x")):
        files, hashes = {}, []
        for name in ("__init__", "modem", module):
            content = (driver / "lora" / f"{name}.py").read_bytes()
            short = hashlib.sha256(content).hexdigest()[:8]
            files[f"file/{short[:2]}/{short}"] = content
            hashes.append([f"lora/{name}.py", short])
        files[f"package/py/{package}.json"] = json.dumps({"v": 1, "hashes": hashes}).encode()
        for path, content in files.items():
            (root / path).parent.mkdir(parents=True, exist_ok=True)
            (root / path).write_bytes(content)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=root)) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(mip, "_PACKAGE_INDEX", f"http://127.0.0.1:{server.server_port}")
        yield root
        server.shutdown()


def test_mip_fetches_the_pinned_driver_before_the_board_is_touched(flash, plug_in, index):
    board = plug_in()
    flash("hub", board, driver=None)
    fetched = board.files()
    assert b"/lora/sx126x.mpy" in fetched["aoii.bundle"]
    assert "1 of them written" in flash("hub", board), "the folder holds the same driver"

    boots = len(board.boots)
    (index / "package/py/lora-sx126x/0.1.6.json").unlink()
    assert "--driver" in flash("hub", board, driver=None, status=2)
    assert (board.files(), len(board.boots)) == (fetched, boots)


def test_a_missing_board_is_named_before_the_driver_is_fetched(flash, tmp_path):
    assert "No board is plugged in" in flash(DOOR, None, driver=None, status=2)
    absent = SimpleNamespace(port=tmp_path / "absent")
    assert "There is no port" in flash(DOOR, absent, driver=None, status=2)


def write_image(path, chip_number, table_at):
    content = bytearray(0x9000)
    content[0], content[12] = 0xE9, chip_number
    content[table_at : table_at + 2] = b"\xaa\x50"
    path.write_bytes(content)
    return path


def test_an_image_is_checked_and_written_only_after_asking(flash, plug_in, tmp_path, monkeypatch):
    board, calls = plug_in(), tmp_path / "calls"
    good = write_image(tmp_path / "good.bin", 9, 0x8000)
    monkeypatch.setattr(image, "find_spec", lambda name: None)
    monkeypatch.setattr(image, "which", lambda name: None)
    assert "aoii[image]" in flash("hub", board, "--image", good, status=2)

    recorder = f"import sys; open({str(calls)!r}, 'w').write(' '.join(sys.argv[1:]))"
    monkeypatch.setattr(job, "find_esptool", lambda: [sys.executable, "-c", recorder])
    for chip_number, table_at in ((0, 0x7000), (9, 0x100)):  # a plain ESP32's; no bootloader
        wrong = write_image(tmp_path / "wrong.bin", chip_number, table_at)
        assert "not a whole image" in flash("hub", board, "--image", wrong, "--yes", status=2)
    wrong.write_bytes(good.read_bytes() + b"Generic ESP32S3 module with Octal-SPIRAM")
    assert "SPIRAM_OCT" in flash("hub", board, "--image", wrong, "--yes", status=2)
    assert "Erase the board" in flash("hub", board, "--image", good, answer="n\n", status=2)
    assert not calls.exists()

    flash("hub", board, "--image", good, "--yes")
    assert calls.read_text() == (
        f"--chip esp32s3 --port={board.port} --baud 460800 write-flash --erase-all 0x0 {good}"
    )
    assert board.name() == "hub"


def test_a_port_is_named_by_its_serial_number_only_if_that_is_its_own(usb, tmp_path):
    for number, serial_number in enumerate(["0001", "A7", "twin", "twin"]):
        device = tmp_path / f"ttyUSB{number}"
        device.touch()
        usb.append(usb_port(device, serial_number=serial_number))
        for kind in ("by-id", "by-path"):
            (tmp_path / "serial" / kind).mkdir(parents=True, exist_ok=True)
            (tmp_path / "serial" / kind / str(number)).symlink_to(device)
    usb.append(usb_port(tmp_path / "ttyS0", vid=None))
    names = [Path(port.device).parent.name for port in ports.likely_ports()]
    assert names == ["by-path", "by-id", "by-path", "by-path"]


def test_a_functions_imports_are_flashed_and_those_it_has_dropped_removed(
    flash, plug_in, testbed_path
):
    board, folder = plug_in(), testbed_path.parent
    source = 'source = { kind = "function", file = "own.py" }'
    testbed_path.write_text(TESTBED.partition("source =")[0] + source)
    (folder / "old").mkdir()
    (folder / "old/part.py").write_text("")
    (folder / "new.py").write_text("")
    for module, expected in (("old.part", ["old", "part.py"]), ("new", ["new.py"])):
        (folder / "own.py").write_text(f"import {module}")
        flash(DOOR, board)
        assert sorted(path.name for path in (board.flash / "aoii_imports").rglob("*")) == expected


def test_the_driver_of_a_kind_in_a_folder_is_flashed(flash, plug_in, testbed_path):
    board, folder = plug_in(), testbed_path.parent / "hall"
    folder.mkdir()
    (folder / "kind.py").write_text(
        "from aoii.kinds import Kind, ValueSpec\n"
        "KIND = Kind(values={'': ValueSpec.number(0, 9, 0, 'mT')})"
    )
    (folder / "driver.py").write_text("class Driver:\n    MARK = 'of the hall sensor'")
    text = TESTBED.partition("states =")[0] + 'source = { kind = "./hall", tolerance = 1 }'
    testbed_path.write_text(text, encoding="utf-8")
    flash(DOOR, board)
    files = board.files()
    module = json.loads(files["aoii.json"])["node"]["sensors"][0]["outside_driver"]
    assert f"/{module.replace('.', '/')}.mpy ".encode() in files["aoii.bundle"]
    assert b"of the hall sensor" in files["aoii.bundle"]


def test_a_node_with_several_sensors_is_flashed_over_what_it_was(flash, plug_in, testbed_path):
    board = plug_in()
    old = {"aoii_trace0.bin": "gone", "aoii_sensor1.py": "gone", TUNING_FILE: "from the air"}
    board.put(old | {"aoii_notes.py": "mine"})
    testbed_path.write_text(
        TESTBED.partition("source =")[0].replace("states =", "# states =")
        + 'sensors.air = { kind = "bme280", sda = 41, scl = 42, tolerance = { humidity = 2 } }\n'
        + 'sensors.rain = { kind = "counter", pin = 4, pull = "up" }\n',
        encoding="utf-8",
    )
    flash(DOOR, board)
    testbed = load_testbed(testbed_path)
    assert board.files().keys() & {*old, "aoii_notes.py"} == {TUNING_FILE, "aoii_notes.py"}
    assert board.files()[TUNING_FILE] == tuning(testbed.node(DOOR))

    rig = Rig(testbed, keys=load_keys(testbed))
    with Bench(testbed, Channel(), rig) as bench:
        device = rig.devices[DOOR]
        shutil.rmtree(device.folder)
        shutil.copytree(board.flash, device.folder)
        device.sensors.set("air.humidity", lambda: 61.5)
        bench.run(3)
        reading = bench.monitor.sessions[DOOR].estimate.last_reading
    assert reading.reading.values[1] == pytest.approx(61.5, abs=0.1)


ONE_LIGHT_SENSOR = """class machine:
    class Pin:
        IN = OUT = PULL_DOWN = 0
        def __init__(self, number, *more, **named): self.number = number
        def value(self): return self.number in (41, 42)
    class SoftI2C:
        def __init__(self, sda, **named): self.scan = lambda: [0x23, 0x50] * (sda.number == 41)
"""


def test_doctor_scans_a_board_and_starts_it_again(plug_in, testbed_path, monkeypatch):
    monkeypatch.setitem(globals(), "BOOT", BOOT.replace("class machine:\n", ONE_LIGHT_SENSOR))
    testbed_path.write_text(TESTBED.replace("heltec-v3", "t3-s3"))
    board = plug_in()
    arguments = ["doctor", "--scan", "--json", "--testbed", testbed_path, "--port", board.port]
    result = CliRunner().invoke(main, list(map(str, arguments)))
    line = 'bh1750 = { kind = "bh1750", sda = 41, scl = 42, address = 0x23, tolerance = 100 }'
    assert json.loads(result.stdout)["lines"] == [line]
    assert "no driver here is at 0x50" in result.stderr
    assert (result.exit_code, len(board.boots)) == (0, 2)


def test_the_firmware_may_come_from_a_folder(plug_in, flash, tmp_path):
    board, folder = plug_in(), tmp_path / "mine"
    shutil.copytree(aoii_firmware.__path__[0], folder)
    with (folder / "node.py").open("a") as file:
        file.write("MARK = 'my own firmware'\n")
    flash("hub", board, "--firmware", folder)
    files = board.files()
    assert b"my own firmware" in files["aoii.bundle"]

    (folder / "node.py").write_text("match 1:\n    case 1:\n        pass\n")
    assert "MicroPython cannot compile" in flash("hub", board, "--firmware", folder, status=2)
    (folder / "loader.py").unlink()
    assert "holds firmware 0.1" in flash("hub", board, "--firmware", folder, status=2)
    assert board.files() == files
