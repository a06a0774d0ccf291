"""Where the monitor serves its page: the [web] table of a testbed file, and `--web`."""

import re
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from aoii.config.table import Table
from aoii.errors import UserError

LOOPBACK = "127.0.0.1"
_NAME = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63}){0,10}")


class Address(NamedTuple):
    host: str
    port: int
    """With 0, the system picks a free one."""

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}/"

    @property
    def local(self) -> "Address":
        """How this computer reaches a server that listens here."""
        hosts = {"0.0.0.0": LOOPBACK, "localhost": LOOPBACK, "::": "::1"}
        return self._replace(host=hosts.get(self.host, self.host))


@dataclass(frozen=True)
class Web:
    address: Address
    token_file: Path | None = None
    allowed_hosts: tuple[str, ...] = ()
    """Further names by which browsers reach the page, such as that of a reverse proxy."""

    @property
    def needs_token(self) -> bool:
        """Whether the user asks for a token, or other computers can reach the page."""
        return bool(self.token_file or self.allowed_hosts or not is_loopback(self.address.host))


def read_web(table: Table, folder: Path) -> Web:
    if "token" in table:
        table.refuse("token", "is a secret. Put it in a file, and name that as `token_file`.")
    table.allow("host", "port", "token_file", "allowed_hosts")
    host = table.text("host", LOOPBACK).lower()
    allowed = [*map(str.lower, table.names("allowed_hosts"))] if "allowed_hosts" in table else []
    for key, name in (("host", host), *(("allowed_hosts", each) for each in allowed)):
        if not _is_host(name):
            table.refuse(key, f"takes a bare name or address, with no port, and not {name!r}.")
    if "token_file" in table and not table.text("token_file").isprintable():
        table.refuse("token_file", "has a control character. Write a backslash as \\\\.")
    return Web(
        Address(host, table.integer("port", 1, 65535, 8080)),
        folder / table.text("token_file") if "token_file" in table else None,
        tuple(allowed),
    )


def parse_address(text: str) -> Address:
    """Reads [HOST:]PORT, in which an IPv6 address stands in brackets."""
    match = re.fullmatch(r"(?:\[(.+)\]:|([^:]+):)?([0-9]{1,5})", text)
    if match and _is_host(host := (match[1] or match[2] or LOOPBACK).lower()):
        if (port := int(match[3])) <= 65535:
            return Address(host, port)
        raise UserError(f"A port is at most 65535, not {port}.")
    raise UserError(f"{text!r} is not [HOST:]PORT. Write it like 8080, 0.0.0.0:8080 or [::1]:8080.")


def is_ip_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def is_loopback(host: str) -> bool:
    return ip_address(host).is_loopback if is_ip_address(host) else host == "localhost"


def _is_host(host: str) -> bool:
    return is_ip_address(host) or bool(_NAME.fullmatch(host))
