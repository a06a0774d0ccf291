import pytest

from aoii.errors import UserError
from aoii.recordings import load_link_trace


def test_outcomes_come_in_the_order_of_the_file(write):
    text = "Gateway 2\nFrame;Received;snr_db\n7;1;0,2\n8;0;\n9;FALSE\n10;1;-3,5\n"
    assert load_link_trace(write(text.encode("utf-16"))).tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frame,rssi\n1,-90\n", "needs a column 'received'"),
        ("frame,received\n1,1\n2,\n", "line 3 is neither"),
        ("frame,received\n1,1\n2,0\n3,1,1\n", "line 4 has too many cells"),
        ("frame,received\n1,1\n5,1\n", "'5' in .* line 3 does not follow '1'"),
    ],
)
def test_a_trace_with_holes_is_refused(write, text, message):
    with pytest.raises(UserError, match=message):
        load_link_trace(write(text))
