"""The secret that lets the owner into a server where the system cannot say who is connecting.

Each server makes its own when it starts. So a token that outlives it, in a browser's history or in the hands
of whoever takes the port next, opens nothing.
"""

import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from orderlib.tasks.runtime.redaction import TOKEN_PREFIX
from orderlib.tasks.workspace.folder import USUAL_PORTS, Workspace, read_text, write_text

PARAMETER = "token"
HEADER = "x-mdp-order-token"


def new_token() -> str:
    return TOKEN_PREFIX + secrets.token_hex(16)


@contextmanager
def noted_link(workspace: Workspace, server: str, url: str, token: str) -> Iterator[None]:
    """Keep a UI's link, with its token, in the private workspace during the block."""
    note, link = _note(workspace, server), f"{url}/?{PARAMETER}={token}\n"
    write_text(note, link)
    try:
        yield
    finally:
        with suppress(OSError):
            if read_text(note) == link:  # Otherwise it is that of a later server.
                note.unlink()


def with_token(link: str) -> str:
    """A link to print. It gets the token of a running UI only on a terminal, since others may read a log."""
    if not sys.stdout.isatty():
        return link
    parts = urlsplit(link)
    for server in USUAL_PORTS:
        noted = urlsplit(read_text(_note(Workspace.locate(), server)).strip())
        if (noted.scheme, noted.netloc) == (parts.scheme, parts.netloc):
            query = "&".join(filter(None, (parts.query, noted.query)))
            return parts._replace(path=parts.path or "/", query=query).geturl()
    return link


def _note(workspace: Workspace, server: str) -> Path:
    return workspace.state / f"{server}.link"
