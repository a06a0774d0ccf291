"""Reads a TOML file, and gives typed access to its tables. Every complaint names the key."""

import json
import math
import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NoReturn, cast

from aoii.durations import format_duration, parse_duration_ms
from aoii.errors import UserError, in_any_case, suggest
from aoii.model.parameters import Range

_LARGEST_BYTES = 4_000_000
_LONGEST_NAME = 64
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
# Parsing a dotted key takes memory by the square of its parts, and a message that quotes a deep
# table would overflow the stack.
_MOST_DOTS, _DEEPEST = 32, 250
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_MOST_DOTS + 1}}}")
_TEXT_OR_COMMENT = re.compile(
    r'"{3}(?:[^"\\]|\\.|"(?!""))*+"*|"(?:[^"\\\n]|\\.)*+"?'
    r"|'{3}(?:[^']|'(?!''))*+'*|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)


class Table:
    """One table of a file. A getter with no default refuses a missing key."""

    def __init__(
        self,
        content: dict[str, Any],
        file_name: str,
        path: str = "",
        warnings: list[str] | None = None,
    ) -> None:
        self.content = content
        self.warnings = [] if warnings is None else warnings
        """The warnings about the whole file, which all its tables share."""
        self._file_name = file_name
        self._path = path

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def refuse(self, key: str, problem: str) -> NoReturn:
        raise UserError(f"{self._file_name}: {self._path_to(key)} {problem}")

    def warn(self, key: str, problem: str) -> None:
        warning = f"{self._file_name}: {self._path_to(key)} {problem}"
        if warning not in self.warnings:
            self.warnings.append(warning)

    def exclude(self, key: str, *others: str) -> None:
        """Refuses any of `others`, which make no sense beside `key`."""
        for other in others:
            if other in self:
                self.refuse(other, f"cannot be given beside {key}. Leave one of them out.")

    def without(self, *keys: str) -> "Table":
        content = {key: value for key, value in self.content.items() if key not in keys}
        return Table(content, self._file_name, self._path, self.warnings)

    def allow(self, *keys: str) -> None:
        for key in self.content:
            if key not in keys:
                self.refuse(key, f"is not a setting. {suggest(key, keys)}")

    def require(self, key: str, hint: str = "") -> None:
        if key not in self:
            self.refuse(key, f"is missing. {hint}".strip())

    def table(self, key: str) -> "Table":
        content = self._typed(key, dict, "a table", {})
        return Table(content, self._file_name, self._path_to(key), self.warnings)

    def named_tables(self, key: str) -> Iterator[tuple[str, "Table"]]:
        parent = self.table(key)
        for name in parent.content:
            parent.check_name(name, name)
            if not isinstance(value := parent.content[name], dict):
                parent.refuse(
                    name,
                    f"must be a table, not {value!r}. A setting belongs inside the braces of what "
                    "it sets, or under its own [heading], with no # before that.",
                )
            yield name, parent.table(name)

    def name(self, key: str) -> str | None:
        """Short text for people, if it is given."""
        if key not in self:
            return None
        self.check_name(key, self.text(key))
        return self.text(key)

    def names(self, key: str) -> list[str]:
        names: list[str] = self._typed(key, list, 'a list like ["a", "b"]', None)
        for name in names:
            self.check_name(key, name)
        return names

    def allow_names(self, key: str, choices: Collection[str]) -> None:
        for name in self.names(key):
            if name not in choices:
                self.refuse(key, f"cannot hold {name!r}. {suggest(name, choices)}")

    def check_name(self, key: str, name: object) -> None:
        if not (isinstance(name, str) and name.isprintable() and name and name == name.strip()):
            self.refuse(key, f"has {name!r} for a name. Use printable text, not padded by spaces.")
        if len(name) > _LONGEST_NAME:
            self.refuse(key, f"has a name of more than {_LONGEST_NAME} characters.")

    def text(self, key: str, default: str | None = None) -> str:
        return str(self._typed(key, str, "text in quotes", default))

    def flag(self, key: str, default: bool) -> bool:
        return bool(self._typed(key, bool, "true or false", default))

    def choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        """One of `choices`, in any letter case. From then on the table has it in theirs."""
        if default is None:
            self.require(key, f"Choose from: {', '.join(choices)}.")
        value = self.text(key, default)
        if value not in choices:
            alike = in_any_case(value, choices)
            if len(alike) != 1:
                self.refuse(key, f"cannot be {value!r}. {suggest(value, choices)}")
            value = self.content[key] = alike[0]
        return value

    def number(self, key: str, allowed: Range, default: float | None = None) -> float:
        if default is None:
            self.require(key, f"It is {allowed}.")
        value: Any = self.content.get(key, default)
        if not allowed.holds(value):
            self.refuse(key, f"must be {allowed}, not {value!r}.")
        return cast(float, value)

    def integer(self, key: str, least: int, most: int, default: int | None = None) -> int:
        return int(self.number(key, Range(least, most, whole=True), default))

    def rising_numbers(self, key: str, whole: bool = False) -> list[float]:
        values: list[float] = self._typed(key, list, "a list like [10, 20]", None)
        allowed = Range(-1e30, 1e30, whole)
        if not (values and all(map(allowed.holds, values)) and values == sorted(set(values))):
            kind = "whole numbers" if whole else "numbers"
            self.refuse(key, f"must be {kind} in rising order, not {values!r}.")
        return values

    def duration_ms(
        self, key: str, least_ms: int, most_ms: float = math.inf, default: str | None = None
    ) -> int:
        text = self._typed(key, str, 'a duration in quotes, like "30s"', default)
        try:
            duration_ms = parse_duration_ms(text)
        except UserError as error:
            self.refuse(key, f"is wrong: {error}")
        if duration_ms < least_ms:
            self.refuse(key, f"must be at least {format_duration(least_ms)}, not {text}.")
        if duration_ms > most_ms:
            self.refuse(key, f"must be at most {format_duration(most_ms)}, not {text}.")
        return duration_ms

    def _typed(self, key: str, kind: type, described: str, default: Any) -> Any:
        if default is None:
            self.require(key, f"It is {described}.")
        value = self.content.get(key, default)
        if not isinstance(value, kind):
            self.refuse(key, f"must be {described}, not {value!r}.")
        return value

    def _path_to(self, key: str) -> str:
        shown = key if _BARE_KEY.fullmatch(key) else repr(key)
        return f"{self._path}.{shown}" if self._path else shown


def read_table(path: Path) -> Table:
    """The top table of a TOML file, in any encoding in which editors save one."""
    with path.open("rb") as file:
        data = file.read(_LARGEST_BYTES + 1)
    if len(data) > _LARGEST_BYTES:
        raise UserError(f"{path} is over {_LARGEST_BYTES // 10**6} MB: too large for settings.")
    try:
        text = data.decode(json.detect_encoding(data))
        has_long_key = _LONG_KEY.search(_TEXT_OR_COMMENT.sub("_", text))
        content = {} if has_long_key else tomllib.loads(text)
    except UnicodeDecodeError:
        raise UserError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid TOML: {error}.{_look_alike(text, error)}") from None
    if has_long_key or _is_too_deep(content):
        raise UserError(
            f"{path} has a key with over {_MOST_DOTS} dots, or tables over {_DEEPEST} deep. "
            "No setting lies so deep. Remove it."
        )
    return Table(content, str(path))


def _is_too_deep(content: dict[str, Any]) -> bool:
    level: list[Any] = [content]
    for _ in range(_DEEPEST):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [each for values in inner for each in values if isinstance(each, dict | list)]
    return bool(level)


def _look_alike(text: str, error: Exception) -> str:
    """Names a character that a web page or a word processor has put in place of a plain one."""
    place = re.search(r"at line (\d+), column (\d+)", str(error))
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    if found.isascii():
        return ""
    return f" There it has a {unicodedata.name(found, 'control character').lower()}. Type it again."
