"""Decimal arithmetic for closed forms whose terms cancel.

They have terms near 1/r² and results near r, so a slow source loses up to 36 digits: more than a
float has.
"""

from collections.abc import Callable
from decimal import Context, localcontext
from functools import wraps
from typing import ParamSpec, TypeVar

_CONTEXT = Context(prec=76)
_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def precisely(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Runs `function` with enough decimal digits, whatever the caller's context is."""

    @wraps(function)
    def wrapper(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Result:
        with localcontext(_CONTEXT):
            return function(*args, **kwargs)

    return wrapper
