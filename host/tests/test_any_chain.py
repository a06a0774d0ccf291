import json
from itertools import product
from math import inf

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from aoii.cli.main import main
from aoii.errors import UserError
from aoii.model.any_chain import AnyChain
from aoii.model.averages import averages
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem
from aoii.recordings.matrix_file import load_matrix

DOOR = [[0.99, 0.01], [0.05, 0.95]]


def solve(matrix, success=0.8, poll_cost=10):
    return AnyChain(np.array(matrix, float), success, poll_cost).solve()


def test_the_reference_chains(shared_file):
    for case in json.loads(shared_file("reference/optimal.json").read_text())["general"]:
        thresholds, figures = solve(case["matrix"], case["success"], case["poll_cost"])
        assert thresholds == case["thresholds"]
        assert figures.cost == pytest.approx(case["cost"], abs=1e-7)


@pytest.mark.parametrize("r", [1e-7, 0.02, 0.1, 0.25])
def test_a_symmetric_matrix_gives_the_closed_form(r):
    problem = Problem(5, r, 0.5, 8)
    schedule = optimal_schedule(problem)
    thresholds, figures = solve(np.full((5, 5), r) + np.eye(5) * (1 - 5 * r), 0.5, 8)
    assert thresholds == [schedule and schedule.threshold] * 5
    assert figures == pytest.approx(averages(problem, schedule), rel=1e-6)


@settings(max_examples=10)
@given(st.floats(0.01, 0.9), st.floats(0.01, 0.9), st.floats(0.3, 1), st.floats(0, 10))
def test_no_other_thresholds_cost_less(up, down, success, poll_cost):
    chain = AnyChain(np.array([[1 - up, up], [down, 1 - down]]), success, poll_cost)
    others = product([0, 1, 2, 3, 5, 8, 13, None], repeat=2)
    assert chain.solve().averages.cost <= min(chain.averages([*t]).cost for t in others) + 1e-7


def test_a_cycle_of_three_is_cheapest_left_alone_unless_polls_are_cheap():
    cycle = np.roll(np.eye(3), 1, axis=1)
    # Unpolled, the AoII goes 0, 1, 2.
    assert solve(cycle, 1, 10) == ([None] * 3, pytest.approx((1, 1, 0)))
    assert solve(cycle, 1, 0.25) == ([0] * 3, pytest.approx((0.25, 0, 1)))


def test_an_absorbing_state_is_polled_for_and_then_never_again():
    fuse = [[0.9, 0.1], [0, 1]]
    (intact, blown), figures = solve(fuse)
    assert (intact is None, blown, figures.cost) == (False, None, pytest.approx(0))
    assert AnyChain(np.array(fuse), 0.8, 10).averages([None, None]).cost == inf


def test_a_state_never_seen_changes_nothing():
    thresholds, figures = solve([[0.99, 0, 0.01], [0, 0, 0], [0.05, 0, 0.95]])
    assert (thresholds, figures.cost) == ([20, None, 8], pytest.approx(1.160111))


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "matrix").write_text(text, encoding)
        return path

    return write


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0.99,0.01\n0.05,0.95", "01"),
        ("# a door\n0.99  0.01\n\n.05 9.5e-1\n", "01"),
        ("0,99;0,01\r\n0,05;0,95\r\n", "01"),
        ("Door\n\ta\tb\na\t99%\t1%\nb\t5 %\t95%\n", "ab"),
        (",0,1\n0,0.99,0.01\n1,0.05,0.95\n", "01"),
        (",a,b\na,0.99,0.01\nb,0.05,0.95\nTotal,1.04,0.96\n", "ab"),
        (",a,b,Sum\na,0.99,0.01,1\nb,0.05,0.95,1\nSum,1.04,0.96,2\n", "ab"),
        (json.dumps(DOOR), "01"),
        (json.dumps({"matrix": DOOR}), "01"),
        (json.dumps({"matrix": DOOR, "states": ["a", "b"]}), "ab"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_matrix_as_people_write_it(written, text, names, encoding):
    loaded = load_matrix(written(text, encoding))
    assert loaded.names == list(names)
    assert loaded.matrix == pytest.approx(np.array(DOOR))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.99,0.05\n0.01,0.95", "line 1 sums to 1.04, not 1. Transpose it"),
        ("0.5,0.5\n0.2,0.3,0.5", "line 2 has 3 cells"),
        ("1.5,-0.5\n0,1", "'1.5' in line 1 is not a chance"),
        ("[[1, 0], [NaN, 1]]", "in row 2 is not a chance"),
        ("[[1, 0], [0", "not valid JSON"),
        (",a,b\nb,0.5,0.5\na,0,1", "different orders"),
        ("0,0\n0,0", "all zeros"),
        pytest.param("0,1\n" * 300_000, "over 1 MB", id="huge"),
    ],
)
def test_a_bad_matrix_is_refused(written, text, message):
    with pytest.raises(UserError, match=message):
        load_matrix(written(text))


def test_solve_takes_a_matrix(written):
    command = ["solve", "--matrix", str(written(json.dumps(DOOR))), "--success=0.8"]
    result = json.loads(CliRunner().invoke(main, [*command, "--poll-cost=10", "--json"]).stdout)
    assert (result["thresholds"], result["cost"]) == ([20, 8], pytest.approx(1.160111))
    # Holding "shut" is wrong a sixth of the time, for 20 slots; "open" five sixths, for 100.
    assert result["cost_never"] == pytest.approx((20 / 6 + 500 / 6) / 2)
    assert CliRunner().invoke(main, [*command, "--r=0.1"]).exit_code == 2
