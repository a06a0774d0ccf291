"""A user's own [boards.NAME] table."""

import pytest

from aoii.config.boards import built_in_boards, read_boards
from aoii.config.table import Table
from aoii.errors import UserError


def read(**settings):
    return read_boards(Table({"boards": {"mine": settings}}, "testbed.toml"))["mine"]


def test_a_board_can_be_like_another():
    assert read(like="t3-v1.6.1", reset=14) == built_in_boards()["t3-v1.6.1"] | {
        "title": "mine",
        "reset": 14,
    }


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"like": "heltec-v2", "cs": 8}, "cs is 8, which is no free pin"),
        ({"like": "heltec-v3", "busy": 27}, "busy is 27, which is no free pin"),
        ({"like": "heltec-v2", "reset": 35}, "can only be an input"),
        ({"like": "heltec-v2", "dio0": 18}, "dio0 is 18, and so is cs"),
        ({"like": "heltec-v2", "chip": "sx1262"}, "busy is missing"),
    ],
)
def test_pins_that_cannot_work_are_refused(settings, complaint):
    with pytest.raises(UserError, match=complaint):
        read(**settings)


def test_a_board_that_has_another_use_for_an_inherited_vext_pin_has_no_vext():
    assert "vext" not in read(like="heltec-v3", cs=36)
    with pytest.raises(UserError, match="vext is 36, and so is cs"):
        read(like="heltec-v3", cs=36, vext=36)
