"""Reads a TOML file as editors save it."""

import codecs
import tomllib
from pathlib import Path

from aoii.config.table import Table
from aoii.errors import UserError

_LARGEST_BYTES = 4_000_000


def read_table(path: Path) -> Table:
    with path.open("rb") as file:
        data = file.read(_LARGEST_BYTES + 1)
    if len(data) > _LARGEST_BYTES:
        raise UserError(f"{path} is over {_LARGEST_BYTES // 10**6} MB: too large for settings.")
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
        return Table(tomllib.loads(text), str(path))
    except UnicodeDecodeError:
        raise UserError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid TOML: {error}.") from None
