"""Users' recordings, from files as people have them to one state for each slot.

A file passes through `decoding` (bytes), `table` (rows), `columns` (which cells), `stamps` and
`values` (what they mean), `zones` and `timeline` (order), `binning` (states) and `slots`. Each step
settles what the data proves, writes what it assumed or left out in the `Account`, and refuses the
rest.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from aoii.recordings.options import ReadOptions

if TYPE_CHECKING:
    from aoii.recordings.link_trace import load_link_trace
    from aoii.recordings.loading import load_numbers, load_recording
    from aoii.recordings.recording import Numbers, Recording

__all__ = [
    "Numbers",
    "ReadOptions",
    "Recording",
    "load_link_trace",
    "load_numbers",
    "load_recording",
]

# Loaded on first use: they need numpy, and `aoii --help` needs only the options.
_MODULES = {
    "Numbers": "recording",
    "Recording": "recording",
    "load_numbers": "loading",
    "load_link_trace": "link_trace",
    "load_recording": "loading",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
