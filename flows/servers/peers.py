"""Asks the kernel whether the other end of a loopback connection belongs to this account."""

import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

import psutil

Endpoint = tuple[str, int]

TABLES = Path("/proc/net")
ESTABLISHED = "01"
#: How an IPv6 socket writes an IPv4 address.
MAPPED = "::ffff:"
#: The kernel hands out its table page by page, and may skip a row while other sockets close.
READINGS = 3


def is_own(peer: Endpoint, server: Endpoint) -> bool:
    """Whether this account holds the socket that is connected from `peer` to `server`. False if unknown."""
    if not (TABLES / "tcp").exists():
        return in_own_process(peer, server)
    for _ in range(READINGS):
        if (account := _account(peer, server)) is not None:
            return account == os.geteuid()
    return False


def in_own_process(peer: Endpoint, server: Endpoint) -> bool:
    """Search the sockets of this account's processes, on systems other than Linux."""
    owner = psutil.Process().username()
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.username() != owner:
                continue
            for connection in process.net_connections("tcp"):
                if connection.status == psutil.CONN_ESTABLISHED:
                    ends = [(end.ip.removeprefix(MAPPED), end.port) for end in connection[3:5]]
                    if ends == [peer, server]:
                        return True
    return False


def _account(peer: Endpoint, server: Endpoint) -> int | None:
    for name, family, prefix in (("tcp", socket.AF_INET, ""), ("tcp6", socket.AF_INET6, MAPPED)):
        wanted = [_as_in_table(family, prefix + host, port) for host, port in (peer, server)]
        with suppress(OSError), (TABLES / name).open() as table:
            for row in table:
                if wanted[0] in row:
                    _, *ends, state, _, _, _, account, _, inode = row.split()[:10]
                    # A socket that was closed has no inode, and shows as root's whoever had it.
                    if ends == wanted and state == ESTABLISHED and inode != "0":
                        return int(account)
    return None


def _as_in_table(family: int, host: str, port: int) -> str:
    packed = socket.inet_pton(family, host)
    words = (int.from_bytes(packed[start : start + 4], sys.byteorder) for start in range(0, len(packed), 4))
    return "".join(f"{word:08X}" for word in words) + f":{port:04X}"
