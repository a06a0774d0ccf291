import subprocess
import sys
from zoneinfo import ZoneInfo

import click
import pytest

from aoii.cli.recording_options import recording_options
from aoii.errors import UserError
from aoii.recordings import ReadOptions


@click.command()
@click.option("--above")
@recording_options
@click.option("--below")
def command(**arguments):
    return arguments


def run(arguments):
    return command.main(arguments.split(), standalone_mode=False)


def test_the_options_arrive_as_one_argument():
    arguments = run(
        "--above a --below b --column 2 --edges -5,0.5 --entity door --time-column 1 "
        "--time-unit s --date-order mdy --timezone europe/paris --decimal comma"
    )
    expected = ReadOptions(
        column="2",
        edges=(-5, 0.5),
        entity="door",
        time_column="1",
        time_unit="s",
        date_order="mdy",
        timezone=ZoneInfo("Europe/Paris"),
        decimal="comma",
    )
    assert arguments == {"above": "a", "below": "b", "read_options": expected}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--edges 1;2", "list of numbers"),
        ("--edges 1,nan", "finite"),
        ("--edges 20,5,22,5", "decimal point"),
        ("--timezone Paris", "not a time zone"),
    ],
)
def test_bad_options_are_explained(arguments, message):
    with pytest.raises((click.BadParameter, UserError), match=message):
        run(arguments)


def test_columns_and_entities_may_be_repeated():
    options = run("--column a --column b --entity x=1 --entity y=2 --delimiter tab")["read_options"]
    assert options == ReadOptions(column=("a", "b"), entity=("x=1", "y=2"), delimiter="\t")
    assert run("")["read_options"] == ReadOptions()


def test_the_options_load_without_numpy():
    code = "import sys, aoii.cli.recording_options; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
