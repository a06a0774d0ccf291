"""Numbers as people write them: either decimal mark, thousands separators, a unit."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoii.errors import UserError
from aoii.recordings.options import DecimalMark


def _syntax(mark: str, separators: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{2}})*(?:[{separators}][0-9]{{3}})+"
    return re.compile(
        rf"([-+]?(?=[{mark}]?[0-9])(?:[0-9]*|{grouped})(?:[{mark}][0-9]*)?(?:e[-+]?[0-9]+)?)"
        r" ?((?:[%°]|[^\W\d])[^\s\d]{0,7}[23]?)?"
    )


_GROUPING = " '\N{RIGHT SINGLE QUOTATION MARK}"
_SYNTAX = {"point": _syntax(".", f",{_GROUPING}"), "comma": _syntax(",", f".{_GROUPING}")}
_TO_PYTHON = {
    "point": str.maketrans("", "", f",{_GROUPING}"),
    "comma": str.maketrans(",", ".", f".{_GROUPING}"),
}


class Numerals(NamedTuple):
    numbers: NDArray[np.float64]
    """NaN where a text is no finite number."""
    units: dict[str, int]
    """Each unit found, with the index of the first text that has it."""


def read_numerals(
    texts: list[str], decimal: DecimalMark | None, delimiter: str, describe: Callable[[int], str]
) -> Numerals:
    """Reads the plain texts of one file's column, which must agree on a decimal mark."""
    if decimal:
        return _read(texts, decimal)
    point = _read(texts, "point")
    if delimiter != ";" and not any("," in text for text in texts):
        return point
    comma = _read(texts, "comma")
    by_point, by_comma = np.isfinite(point.numbers), np.isfinite(comma.numbers)
    only_point, only_comma = by_point & ~by_comma, by_comma & ~by_point
    remedy = "Say which is the decimal mark with --decimal point or --decimal comma."
    if only_point.any() and only_comma.any():
        raise UserError(
            f"{describe(int(only_point.argmax()))} has a decimal point, but "
            f"{describe(int(only_comma.argmax()))} a decimal comma. {remedy}"
        )
    if only_comma.any():
        return comma
    if not only_point.any() and (differ := by_point & (point.numbers != comma.numbers)).any():
        first = int(differ.argmax())
        raise UserError(
            f"{describe(first)} could be {point.numbers[first]:.10g} or "
            f"{comma.numbers[first]:.10g}. {remedy}"
        )
    return point


def _read(texts: list[str], mark: DecimalMark) -> Numerals:
    syntax, to_python = _SYNTAX[mark], _TO_PYTHON[mark]
    numbers = [math.nan] * len(texts)
    units: dict[str, int] = {}
    for index, text in enumerate(texts):
        if match := syntax.fullmatch(text):
            numbers[index] = float(match[1].translate(to_python))
            if match[2]:
                units.setdefault(match[2], index)
    array = np.array(numbers, np.float64)
    return Numerals(np.where(np.isfinite(array), array, np.nan), units)
