"""Numbers as people write them: either decimal mark, thousands separators, a unit."""

import math
import re
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoii.errors import UserError
from aoii.recordings.bulk import edit_all, shapes_of
from aoii.recordings.options import DecimalMark


def _syntax(mark: str, separators: str) -> re.Pattern[str]:
    """Matches the shape of a number and of its unit."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{2}})*(?:[{separators}][0-9]{{3}})+"
    return re.compile(
        rf"([-+]?(?=[{mark}]?[0-9])(?:[0-9]*|{grouped})(?:[{mark}][0-9]*)?(?:e[-+]?[0-9]+)?)"
        r" ?((?:[%°]|[^\W\d])[^\s\d]{0,7}1?)?"
    )


_SYNTAX = {"point": _syntax(".", ", '"), "comma": _syntax(",", ". '")}


class Numerals(NamedTuple):
    numbers: NDArray[np.float64]
    """NaN where a text is no finite number."""
    units: dict[str, str]
    """An example of each unit. Two are enough to tell that they differ."""


def read_numerals(
    texts: list[str], decimal: DecimalMark | None, delimiter: str, describe: Callable[[int], str]
) -> Numerals:
    """Reads the plain texts of one file's column, which must agree on a decimal mark."""
    # Zeros stay, because 0,125 cannot be a count of thousands.
    shapes, shape_of_text = shapes_of(texts, b"23456789")

    def describe_shape(shape: int) -> str:
        return describe(int((shape_of_text == shape).argmax()))

    mark = decimal or _settle_mark(shapes, delimiter, describe_shape)
    matches = [_SYNTAX[mark].fullmatch(shape) for shape in shapes]
    lengths = np.array([len(_for_python(m[1], mark)) if m else 0 for m in matches], np.intp)
    numerals = edit_all(texts, lambda text: _for_python(text, mark))
    numbers = np.array(
        [
            float(numeral[:length]) if length else math.nan
            for numeral, length in zip(numerals, lengths[shape_of_text].tolist(), strict=True)
        ]
    )
    units = {match[2]: shape for shape, match in enumerate(matches) if match and match[2]}
    return Numerals(
        np.where(np.isfinite(numbers), numbers, np.nan),
        {unit: describe_shape(shape) for unit, shape in islice(units.items(), 2)},
    )


def _for_python(text: str, mark: DecimalMark) -> str:
    for separator in (" ", "'", "," if mark == "point" else "."):
        text = text.replace(separator, "")
    return text.replace(",", ".")


def _settle_mark(shapes: list[str], delimiter: str, describe: Callable[[int], str]) -> DecimalMark:
    by_point, by_comma = (
        {index for index, shape in enumerate(shapes) if _SYNTAX[mark].fullmatch(shape)}
        for mark in ("point", "comma")
    )
    only_point, only_comma = by_point - by_comma, by_comma - by_point
    remedy = "Say which is the decimal mark with --decimal point or --decimal comma."
    if only_point and only_comma:
        raise UserError(
            f"{describe(min(only_point))} has a decimal point, but "
            f"{describe(min(only_comma))} a decimal comma. {remedy}"
        )
    if only_point or only_comma:
        return "point" if only_point else "comma"
    # Those who group thousands with a point do not put commas between cells.
    doubtful = re.compile("[01],[01]" if delimiter == "," else "[01][,.][01]")
    for index in sorted(by_point):
        if doubtful.search(shapes[index]):
            raise UserError(f"{describe(index)} could have decimals or thousands. {remedy}")
    return "point"
