import pytest

from aoii.errors import UserError
from aoii.recordings import load_link_trace


def test_outcomes_come_in_the_order_of_the_file(write):
    text = "Gateway 2\nFrame;Received;snr_db\n7;1;0,2\n8;0;\n9;FALSE\n10;1;-3,5\n"
    assert load_link_trace(write(text.encode("utf-16"))).tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    "text",
    [
        "received\n0\n1\n1\n",
        "received\r\r\n0\r\r\n1\r\r\n1\r\r\n",
        "# received\n0.000e+00\n1.000e+00\n1.000e+00\n",
        'Frames received today\r\n"Delivered"\r\nno\r\nyes\r\nyes\r\n',
        ",received\n0,0.0\n1,1.0\n2,1.0\n",
        "gateway,received\nroof,false\nroof,true\nroof,true\n",
        "frame received\n1 0\n2 1\n3 1\n",
        "frame;received\n999;0\n1.000;1\n1.001;1\n",
        "frame,received\n９,0\n1.0E+01,1\n11,1\n",  # noqa: RUF001
        '{"received": false}\n{"received": true}\n{"received": true}\n',
    ],
)
def test_every_row_under_the_header_counts(write, text):
    assert load_link_trace(write(text)).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frame,rssi\n1,-90\n", "needs a column 'received'"),
        ("1\n0\n1\n", "needs a column 'received'.* Put that name above them"),
        ("received\n1\n\n1\n", "line 3 is empty"),
        ("received\n", "no rows under its header"),
        ("frame,received\nn/a,0\n2,1\n3,1\n", "'2' in .* line 3 does not follow 'n/a'"),
        ("frame,received\n1,1\n2,\n", "line 3 is neither"),
        ("frame,received\n1,1\n2,0\n3,1,1\n", "line 4 has too many cells"),
        ("frame,received\n1,1\n5,1\n", "'5' in .* line 3 does not follow '1'"),
    ],
)
def test_a_trace_with_holes_is_refused(write, text, message):
    with pytest.raises(UserError, match=message):
        load_link_trace(write(text))
