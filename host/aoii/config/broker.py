"""The [mqtt] table of a testbed file."""

import re
from dataclasses import dataclass
from pathlib import Path

from aoii.config.table import Table

_FILES = ("password_file", "ca_file", "certificate_file", "key_file")


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    site: str
    user: str | None
    tls: bool
    discovery_prefix: str | None
    password_file: Path | None
    ca_file: Path | None
    certificate_file: Path | None
    key_file: Path | None


def read_broker(table: Table, folder: Path) -> Broker:
    table.allow("host", "port", "site", "user", "tls", "discovery", "discovery_prefix", *_FILES)
    table.require("site", "It names this monitor in topics, and must differ from any other's.")
    for key, pattern in (("site", r"[\w-]{1,40}"), ("discovery_prefix", r"[\w-]+(/[\w-]+)*")):
        if key in table and not re.fullmatch(pattern, table.text(key), re.ASCII):
            table.refuse(key, "goes into topics, so it may hold only letters, digits, _ and -.")
    if not re.fullmatch(r"[\w.:%-]+", table.text("host")) or table.text("host").count(":") == 1:
        table.refuse("host", "must be a bare name or address. `port` and `tls` say the rest.")
    for key, needed in (("password_file", "user"), ("key_file", "certificate_file")):
        if key in table:
            table.require(needed, f"{key} needs it.")
    has_certificates = "ca_file" in table or "certificate_file" in table
    tls = table.flag("tls", has_certificates)
    if has_certificates and not tls:
        table.refuse("tls", "is false, so the certificates would go unused.")
    prefix = table.text("discovery_prefix", "homeassistant")
    return Broker(
        host=table.text("host"),
        port=table.integer("port", 1, 65535, 8883 if tls else 1883),
        site=table.text("site"),
        user=table.text("user") if "user" in table else None,
        tls=tls,
        discovery_prefix=prefix if table.flag("discovery", True) else None,
        **{key: folder / table.text(key) if key in table else None for key in _FILES},
    )
