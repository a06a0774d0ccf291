"""The manual's examples run, and its links lead somewhere.

Each page is followed from top to bottom in a folder of its own. `as_run` says how a command is
changed for that: simulated boards stand in for real ones, and long runs are cut short.
"""

import json
import math
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path
from urllib.error import URLError
from urllib.request import ProxyHandler, build_opener

import click
import pytest

from aoii.cli.main import main
from aoii.config.file import parse_testbed
from aoii.config.template import starter_text

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)

# These install, change the system, run this test, or cannot do without real boards.
NOT_RUN = re.compile(
    r"(sudo|journalctl|pip|python3 -m venv|source|tools/test|tools/lint|\.ci/run)\b"
    r"|aoii doctor --scan|(aoii check|pytest) --testbed"
)
ADDED = {
    "check": "--only 'radio_sleep and not light'",
    "compare": "--slots 60 --runs 2 --workers 1",
    "demo": "--slots 100",
    "doctor": "--simulate --success 1",
    "flash": "--dry-run",
    "monitor": "--simulate --speed max --slots 100",
    "reproduce": "--slots 1000 --runs 2 --workers 1",
    "simulate": "--slots 2000 --runs 2 --workers 1",
}


def as_run(line):
    line = line.replace("tools/demo", "aoii demo").replace("--on boards", "--on firmware")
    words = line.split()
    if words[0] != "aoii":
        return line
    if "--web" in words:  # it runs until it is stopped
        return line + " --simulate" * (words[1] == "monitor")
    return f"{line} {ADDED.get(words[1], '')}"


def merged(old, new):
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: merged(old.get(key), value) for key, value in new.items()}


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {as_toml(each)}' for key, each in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def write_recordings(folder):
    """The files that the manual takes a reader to have."""
    header = "time,temperature,humidity,CO2,value\n"
    rows = [
        f"{1_700_000_000 + 60 * n},{20.5 + 3 * swing:.2f},{55 - 9 * swing:.1f},"
        f"{700 + 200 * swing:.0f},{20.5 + 3 * swing:.2f}\n"
        for n in range(600)
        for swing in [math.sin(n / 20)]
    ]
    for name in ("history.csv", "office.csv", "tower.csv"):
        (folder / name).write_text(header + "".join(rows))
    (folder / "link.csv").write_text("received\n" + "1\n1\n0\n1\n" * 20)
    (folder / "air.py").write_text("def read():\n    return {}\n")


class Reader:
    """Someone who follows a page."""

    def __init__(self, folder, request):
        self.folder, self.request = folder, request
        self.program = ""
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.how = {"cwd": folder, "env": os.environ | {"PATH": path}, "text": True}

    def sh(self, block):
        for typed in block.replace("\\\n", " ").splitlines():
            line, _, comment = (part.strip() for part in typed.partition("  #"))
            if NOT_RUN.match(line):
                continue
            if "--web" in line:
                self._serve(as_run(line))
            else:
                self._run(["sh", "-c", as_run(line)], status=1 if comment == "fails" else 0)

    def console(self, block):
        command, *printed = block.splitlines()
        output = self._run(["sh", "-c", command.removeprefix("$ ")])
        assert output.splitlines()[: len(printed)] == printed

    def python(self, block):
        """A block that begins with a file's name is saved. Any other continues one program."""
        if named := re.match(r"# (\S+\.py)\n", block):
            (self.folder / Path(named[1]).name).write_text(block)
            compile(block, named[1], "exec")
        else:
            self.program += block
            self._run([sys.executable, "-c", self.program])

    def toml(self, block):
        """A block is the testbed file, or a change to it, or else an example of some keys."""
        path, given = self.folder / "testbed.toml", tomllib.loads(block)
        if block.startswith("# testbed.toml"):
            path.write_text(block)
        elif block.startswith("# In testbed.toml"):
            if "mqtt" in given:
                broker = self.request.getfixturevalue("broker")
                broker.start()
                given["mqtt"] |= {"host": "127.0.0.1", "port": broker.port}
            content = merged(tomllib.loads(path.read_text()), given)
            path.write_text("".join(f"{key} = {as_toml(each)}\n" for key, each in content.items()))
        else:
            parse_testbed(self._completed(given), origin=str(path))

    def csv(self, block):
        """The one recording that a page has its reader save."""
        (self.folder / "frost.csv").write_text(block)

    def json(self, block):
        json.loads(block)

    @staticmethod
    def _completed(given):
        if "radio" in given:
            return given
        if all(isinstance(each, dict) and "kind" in each for each in given.values()):
            given = {"nodes": {"node": {"sensors": given}}}
        content = merged(tomllib.loads(starter_text("EU868", "heltec-v3", None)), given)
        for name, node in given.get("nodes", {}).items():
            sensor = {} if {"source", "sensors"} & {*node} else content["nodes"]["first"]
            content["nodes"][name] = sensor | {"id": 9, "board": "heltec-v3"} | node
        return content

    def _run(self, command, status=0):
        result = subprocess.run(command, capture_output=True, timeout=300, **self.how)
        assert result.returncode == status, f"{command[-1]}\n{result.stdout}{result.stderr}"
        return result.stdout

    def _serve(self, line):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]

        def has_nodes():
            assert process.poll() is None, line
            try:
                url = f"http://127.0.0.1:{port}/api/nodes"
                with build_opener(ProxyHandler({})).open(url, timeout=60) as answer:
                    return any(node["last_reading"] for node in json.load(answer))
            except URLError:
                return False

        with ExitStack() as cleanup:
            process = subprocess.Popen(shlex.split(line.replace("8080", str(port))), **self.how)
            cleanup.callback(process.kill)
            self.request.getfixturevalue("eventually")(has_nodes)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0


def blocks_of(page):
    found = BLOCK.findall(page.read_text("utf-8"))
    return [(language, block) for language, block in found if hasattr(Reader, language)]


def prose_of(page):
    return BLOCK.sub("", page.read_text("utf-8"))


@pytest.mark.parametrize("page", [*filter(blocks_of, PAGES)], ids=lambda page: page.name)
@pytest.mark.real_time
@pytest.mark.long
def test_a_page_can_be_followed(page, tmp_path, request):
    folder = tmp_path / "reader"
    folder.mkdir()
    reader, blocks = Reader(folder, request), blocks_of(page)
    if not page.name.startswith("walk"):  # a walk starts from nothing
        write_recordings(folder)
        if not any("aoii init" in block for _, block in blocks):
            reader.sh("aoii init --region EU868")
    for language, block in blocks:
        getattr(reader, language)(block)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_command_that_a_page_names_has_those_options(page):
    context = click.Context(main)
    for name, rest in re.findall(r"(?:`|^)aoii (\w+)( [^`#\n]*)", page.read_text("utf-8"), re.M):
        command = main.get_command(context, name)
        assert command, name
        known = {option for each in command.get_params(context) for option in each.opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= known, f"aoii {name}{rest}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose_of(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose_of(path), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in anchors, f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)\)", prose_of(ROOT / "README.md")))
    assert listed == {page.name for page in ROOT.glob("docs/*.md")}


def test_the_papers_results_are_where_the_manual_says():
    prose = prose_of(ROOT / "docs" / "how-it-works.md")
    places = re.findall(r"((?:`\w+`(?:, | and )?)+) in `([\w/]+\.py)`", prose)
    assert len(places) > 5
    for names, path in places:
        source = (ROOT / "host" / "aoii" / path).read_text("utf-8")
        for name in re.findall(r"`(\w+)`", names):
            assert re.search(rf"^(def|class) {name}\b", source, re.MULTILINE), name
