import copy
import re
import stat
import tomllib

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from aoii.cli.main import main
from aoii.config.boards import built_in_boards
from aoii.config.file import load_testbed, parse_testbed
from aoii.config.keys import ensure_keys, load_keys
from aoii.config.radio import REGIONS
from aoii.config.settings import radio_crc, source_crc
from aoii.config.table import read_table
from aoii.config.template import starter_text
from aoii.config.timetable import offsets_ms, turn_ms
from aoii.errors import UserError

STARTER = starter_text("EU868", "heltec-v3", None)


def changed(**changes):
    """The starter file, with `a__b=1` setting a.b to 1 and None taking a key out."""
    content = tomllib.loads(STARTER)
    for path, value in changes.items():
        *parents, key = path.split("__")
        table = content
        for parent in parents:
            table = table.setdefault(parent, {})
        table[key] = value
        if value is None:
            del table[key]
    return content


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pol_cost": 3}, "pol_cost is not a setting. Did you mean 'poll_cost'?"),
        (
            {"nodes__first__sleep": "deap"},
            "nodes.first.sleep cannot be 'deap'. Did you mean 'deep'",
        ),
        ({"nodes__first__source__sed": 1}, "source.sed is not a setting. Did you mean 'seed'?"),
        ({"nodes__first__source": {"kin": "pin"}}, "Did you mean 'kind'?"),
        ({"gateways__gateway__board": "heltec_v3"}, "Did you mean 'heltec-v3'?"),
        ({"SLOT": "1s"}, "SLOT is not a setting. Did you mean 'slot'?"),
        ({"policy": "markof"}, "policy cannot be 'markof'. Did you mean 'markov'?"),
        ({"radio__region": None}, "radio.region is missing. Choose from: EU868, US915, AS923."),
        ({"nodes__host": "hub"}, "nodes.host must be a table, not 'hub'. A setting belongs"),
        ({"slot": 30}, 'slot must be a duration in quotes, like "30s", not 30.'),
        ({"slot": "100ms"}, "slot must be at least 374 ms"),
        ({"poll_cost": float("nan")}, "poll_cost must be a number from 0"),
        ({"format": 2, "novelty": 1}, "format is that of a newer aoii"),
        ({"nodes__first__mode": "wach"}, "mode cannot be 'wach'. Did you mean 'watch'?"),
        ({"heartbeat": "10s"}, "heartbeat must be from 1 to 65,535 slots of 30 s."),
        ({"polls_per_day": 9}, "polls_per_day takes the place of poll_cost"),
        ({"max_silence": "1h", "policy": "symmetric"}, "cannot keep to max_silence"),
        ({"nodes__first__polls_per_day": 9, "nodes__first__mode": "auto"}, "cannot bind a node"),
        ({"mqtt__host": "mqtt://hub", "mqtt__site": "a"}, "mqtt.host must be a bare name"),
        ({"mqtt__host": "hub", "mqtt__site": "a/#"}, "mqtt.site goes into topics"),
        ({"nodes__first__id": 251}, "id must be a whole number from 1 to 250"),
        ({"nodes__first__states": ["a", "A"]}, "no two alike"),
        ({"nodes__first__states": ["a", "\x1b[2J"]}, "Use printable text"),
        ({"nodes__first__source__r": 0.6}, "r must be a number from 1e-09 to 0.5"),
        (
            {"nodes__first__source": {"kind": "pin", "pin": 4}},
            "has 3 states, but the source gives 2",
        ),
        ({"nodes__first__source": {"kind": "adc", "pin": 8, "edges_mv": [1, 2]}}, "uses for cs"),
        ({"nodes__first__source": {"kind": "adc", "pin": 2, "edges_mv": [2, 1]}}, "rising order"),
        ({"nodes__first__source": {"kind": "synthetic", "matrix": [[1, 1], [0, 1]]}}, "sum to 1"),
        ({"nodes__first__source": {"kind": "adc", "pin": 40, "edges_mv": [1, 2]}}, "has no ADC"),
        ({"nodes__first__source": {"kind": "adc", "pin": 30, "edges_mv": [1, 2]}}, "no free pin"),
        ({"nodes__first__read_time": "1s"}, "read_time belongs inside source"),
        ({"nodes__first__port": "COM3"}, "cannot sleep"),
        ({"nodes__second": changed()["nodes"]["first"]}, "id is 1, which 'first' has too"),
        ({"nodes": {}}, "nodes is empty"),
        ({"radio__frequency_mhz": 868.65}, "in one band of EU868"),
        ({"radio__frequency_mhz": 868.58}, "all 125 kHz"),
        ({"radio__power_dbm": 15}, "power_dbm may be at most 14"),
        ({"radio__power_dbm": 14, "radio__antenna_gain_dbi": 6}, "at most 10"),
        ({"radio": {"region": "US915", "bandwidth_khz": 125}}, "must be 500"),
        ({"radio": {"region": "AS923", "spreading_factor": 11}}, "AS923 allows 400"),
        ({"radio": {"region": "AS923", "power_dbm": 14}}, "at most 13"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(UserError, match=re.escape(message)):
        parse_testbed(changed(**changes))


def test_a_choice_may_be_in_any_letter_case():
    def spelled(case):
        chip = {"kind": case("sht4x"), "sda": 41, "scl": 42, "power_pin": case("vext")}
        return changed(
            radio__region=case("EU868"),
            gateways__gateway__board=case("heltec-v3"),
            nodes__first__sleep=case("deep"),
            nodes__first__mode=case("adaptive"),
            nodes__first__states=None,
            nodes__first__source=chip,
        )

    proper = parse_testbed(spelled(str))
    assert proper.nodes[0].sleep == "deep"
    assert repr(parse_testbed(spelled(str.swapcase))) == repr(proper)


def paths_in(table, prefix=()):
    for key, value in table.items():
        yield (*prefix, key)
        if isinstance(value, dict):
            yield from paths_in(value, (*prefix, key))


toml_values = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@given(toml_values)
def test_any_value_anywhere_is_taken_or_refused_but_never_a_crash(value):
    for path in paths_in(changed()):
        try:
            testbed = parse_testbed(changed(**{"__".join(path): copy.deepcopy(value)}))
        except UserError as error:
            assert str(error).startswith("testbed: ")  # noqa: PT017
        else:
            assert testbed.nodes


@pytest.mark.parametrize(("mhz", "permille"), [(864.0, 1), (868.3, 10), (869.525, 100)])
def test_the_duty_cycle_is_that_of_the_band(mhz, permille):
    testbed = parse_testbed(changed(radio__frequency_mhz=mhz))
    assert testbed.gateways[0].radio.duty_permille == permille


def test_the_checksums_that_flashed_boards_hold_never_change():
    testbed = parse_testbed(changed())
    assert (radio_crc(testbed.gateways[0].radio), source_crc(testbed.nodes[0])) == (
        3855268969,
        1093422431,
    )


def many_nodes(count, slot, gateways=("gateway",), **extra):
    first = changed()["nodes"]["first"]
    nodes = {
        f"n{n}": first | {"id": n + 1, "gateway": gateways[n % len(gateways)]} for n in range(count)
    }
    hubs = {name: {"board": "t-beam"} for name in gateways}
    return parse_testbed(changed(**{"nodes": nodes, "slot": slot, "gateways": hubs} | extra))


@pytest.mark.parametrize(
    ("count", "slot", "lanes"), [(8, "30s", 8), (250, "30s", 80), (5, "1s", 2)]
)
def test_a_slot_holds_as_many_lanes_as_fit(count, slot, lanes):
    testbed = many_nodes(count, slot)
    starts = sorted(set(offsets_ms(testbed, testbed.gateways[0]).values()))
    assert len(starts) == lanes
    ends = [*starts[1:], testbed.slot_ms]
    assert min(end - start for start, end in zip(starts, ends, strict=True)) >= 374
    assert turn_ms(testbed.nodes[0]) == 374


def test_gateways_take_turns_only_on_one_frequency():
    def offsets(**extra):
        testbed = many_nodes(2, "10s", ("a", "b"), **extra)
        return [offsets_ms(testbed, gateway) for gateway in testbed.gateways]

    # A sleeping node's turn, of 374 ms, is in the middle of its gateway's share.
    assert offsets() == [{1: 2313}, {2: 7313}]
    assert offsets(gateways__b__frequency_mhz=867.1) == [{1: 4813}, {2: 4813}]


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("board", built_in_boards())
def test_the_starter_file_and_what_it_suggests_are_valid(region, board):
    text = starter_text(region, board, 'C:\\odd "port"')
    assert parse_testbed(tomllib.loads(text)).gateways[0].port == 'C:\\odd "port"'
    text = re.sub(r"(?m)^(states|source) = .*\n", "", text)
    text = re.sub(r"(?m)^# (\[nodes|id =|board =|states =|source =)", r"\1", text)
    nodes = parse_testbed(tomllib.loads(text)).nodes
    assert [node.sensors[0].kind for node in nodes] == ["pin", "adc", "function"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "lab.toml"


def init(path, *arguments):
    return CliRunner().invoke(main, ["init", "--testbed", str(path), *arguments])


def test_init_makes_the_user_choose_a_region(path):
    result = init(path)
    assert result.exit_code == 2
    assert "Give --region" in result.stderr
    assert list(path.parent.iterdir()) == []


def test_init_keeps_the_key_apart_and_private_and_overwrites_nothing(path):
    assert init(path, "--region", "us915").exit_code == 0
    keys = load_keys(load_testbed(path))
    assert keys[1].hex() not in path.read_text()
    assert stat.S_IMODE(path.with_suffix(".keys").stat().st_mode) == 0o600
    assert init(path, "--region", "EU868").exit_code == 2
    assert "US915" in path.read_text()
    path.unlink()
    init(path, "--region", "EU868")
    assert load_keys(load_testbed(path)) == keys


def test_a_new_node_gets_its_own_key_and_the_others_keep_theirs(path):
    init(path, "--region", "EU868")
    before = load_keys(load_testbed(path))
    extra = '[nodes.new]\nid = 9\nport = "COM9"\nsource = { kind = "pin", pin = 4 }\n'
    path.write_text(path.read_text() + extra)
    with pytest.raises(UserError, match="no key for node 'new'"):
        load_keys(load_testbed(path))
    after = ensure_keys(load_testbed(path))
    assert after[1] == before[1] != after[9]


def test_a_spoilt_key_is_refused_without_showing_it(path):
    init(path, "--region", "EU868")
    path.with_suffix(".keys").write_text(f'1 = "{"ab" * 15}"')
    with pytest.raises(UserError, match="32 hex digits") as refusal:
        ensure_keys(load_testbed(path))
    assert "abab" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_a_windows_editor_is_read(path, encoding):
    path.write_text(STARTER.replace("low", "läg"), encoding=encoding, newline="\r\n")
    assert load_testbed(path).nodes[0].state_names[0] == "läg"


@pytest.mark.parametrize(
    ("text", "name"),
    [('slot =\xa0"30s"', "no-break space"), ("\nslot = “30s”", "left double quotation mark")],
)
def test_a_character_pasted_from_a_web_page_is_named(path, text, name):
    path.write_text(text, encoding="utf-8")
    with pytest.raises(UserError, match=f"There it has a {name}"):
        load_testbed(path)


@pytest.mark.parametrize(
    "text",
    [
        "slot" + ".a" * 1500 + " = 1",
        "[slot" + " . 'a'" * 20_000 + "]",
        "slot = " + ("{a" + ".a" * 30 + " = ") * 50 + "1" + "}" * 50,
    ],
    ids=["key", "heading", "both"],
)
def test_a_setting_that_lies_too_deep_is_refused(tmp_path, text):
    (path := tmp_path / "testbed.toml").write_text(text)
    with pytest.raises(UserError, match="No setting lies so deep"):
        read_table(path)


@pytest.mark.parametrize("form", ["'x' # {}", '"\\"{}"', "'{}'", '"""a"\n{}"""', "'''a'\n{}'''"])
def test_dots_in_text_are_no_key(tmp_path, form):
    (path := tmp_path / "testbed.toml").write_text(text := f"a = {form.format('.b' * 99)}")
    assert read_table(path).content == tomllib.loads(text)
