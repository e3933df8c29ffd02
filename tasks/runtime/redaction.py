"""Keeps the passwords and tokens in the servers' addresses out of all that is printed, logged or stored."""

import logging
import os
import re
import traceback
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, quote, unquote

ADDRESS_VARIABLES = ("MLFLOW_TRACKING_URI", "PREFECT_API_URL", "PREFECT_UI_URL")
SECRET_VARIABLES = (
    "MLFLOW_TRACKING_PASSWORD",
    "MLFLOW_TRACKING_TOKEN",
    "PREFECT_API_AUTH_STRING",
    "PREFECT_API_KEY",
    "PREFECT_SERVER_API_AUTH_STRING",
)
SECRET_PARAMETER = re.compile("auth|key|pass|pwd|secret|sig|token|odbc_connect", re.IGNORECASE)
#: A shorter secret is hidden only inside its address. Hiding the word "mlflow" everywhere would give it away.
SHORTEST_BARE = 7
HIDDEN = "***"
#: Starts the token of each of our own servers, so that any process can tell one.
TOKEN_PREFIX = "mdpo_"
#: Text before an @ that may be a login, but also a host with a path or a query.
TWO_READINGS = re.compile(r"[^:]*[/?#]|([^/?#]*@[^/?#]*|[^:]*:\d+|\[.*\](:\d+)?)(/|\?.*=)|.*@.*\?.*=")


@dataclass(frozen=True)
class _Address:
    """`scheme` ends in :// and `login` in @, unless they are empty. `query` has its ? or #."""

    scheme: str
    login: str
    place: str
    query: str

    @classmethod
    def parse(cls, url: str) -> "_Address | None":
        """None if there is no telling whether an @ ends a password.

        The parsers of urllib and SQLAlchemy cut a password at an unescaped / # ? or @, and show the rest.
        """
        scheme, rest = _split(r"([\w+.-]+://)?(.*)", url)
        login, tail = _split(r"(.*@)?(.*)", rest)
        if rest.startswith("/") or re.fullmatch(r"[^:@]*[/?#][^:]*", login):  # The @ is in a path or a query.
            login, tail = "", rest
        elif TWO_READINGS.match(login):
            return None
        return cls(scheme, login, *_split(r"([^?#]*)(.*)", tail))

    @property
    def password(self) -> str:
        return self.login.partition(":")[2].removesuffix("@")


def without_password(url: str) -> str:
    """An address that may be printed: it has no login and no query."""
    address = _Address.parse(url)
    return address.scheme + address.place if address else _split(r"([\w+.-]+://)?(.*)", url)[0] + HIDDEN


def escaped(url: str) -> str:
    """The address with its password spelled so that every library reads it alike."""
    address = _Address.parse(url)
    if not (address and address.scheme and address.password):
        return url
    password = re.sub(r"[/#?\[\]@\\\s]", lambda match: quote(match[0], safe=""), address.password)
    return f"{address.scheme}{address.login.partition(':')[0]}:{password}@{address.place}{address.query}"


def scrub(text: str) -> str:
    """Any text, without the secrets that the environment holds."""
    secrets = {os.environ.get(name, "") for name in SECRET_VARIABLES}
    for url in filter(None, map(os.environ.get, ADDRESS_VARIABLES)):
        text = text.replace(url, without_password(url))
        if address := _Address.parse(url):
            for part in (address.login, address.query):
                text = text.replace(part, "") if len(part) > 2 else text
            secrets |= {address.password, unquote(address.password)}
            secrets |= {value for key, value in parse_qsl(address.query[1:]) if SECRET_PARAMETER.search(key)}
        else:
            secrets.update(re.split("[:/?#@=&]", url.partition("://")[2]))
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= SHORTEST_BARE:
            text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", HIDDEN, text)
    return re.sub(TOKEN_PREFIX + "[0-9a-f]{32}", HIDDEN, text)


def scrub_logs() -> None:
    """Pass every library's log records through `scrub`, whichever handler they go to."""
    make_record = logging.getLogRecordFactory()

    def scrubbed_record(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record = make_record(*args, **kwargs)
        with suppress(Exception):  # A malformed message is for its handler to report.
            text = record.getMessage()
            if record.exc_info:
                text += "\n" + "".join(traceback.format_exception(*record.exc_info))
            if (clean := scrub(text)) != text:
                record.msg, record.args, record.exc_info = clean, (), None
        return record

    logging.setLogRecordFactory(scrubbed_record)


def _split(pattern: str, text: str) -> tuple[str, ...]:
    match = re.fullmatch(pattern, text, re.DOTALL)
    assert match
    return match.groups("")
