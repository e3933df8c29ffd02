"""Lets only the owner through to a web application: no other account, and no page of another site."""

import asyncio
import re
from collections.abc import Mapping

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from orderlib.flows.servers.peers import Endpoint, is_own

#: With any port, since a tunnel may start from another.
LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
#: Other sites may not frame a page, embed an answer, or keep hold of a window that they opened.
ISOLATION = {
    "x-frame-options": "SAMEORIGIN",
    "cross-origin-resource-policy": "same-origin",
    "cross-origin-opener-policy": "same-origin",
}
REMEMBERED_CONNECTIONS = 1024


class Guard:
    """ASGI middleware. The server must report the true peer, not one from X-Forwarded-For.

    Paths that start with the pattern `withheld` are refused to the owner too. A GET of an address in
    `stand_ins` gets the JSON given there, and never reaches the application.
    """

    def __init__(
        self,
        app: ASGIApp,
        withheld: re.Pattern[str] | None = None,
        stand_ins: Mapping[str, object] | None = None,
    ) -> None:
        self.app = app
        self.withheld = withheld
        self.stand_ins = stand_ins or {}
        self._verdicts: dict[Endpoint, tuple[Endpoint, bool]] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_isolated(message: Message) -> None:
            if message["type"] == "http.response.start":
                message.setdefault("headers", [])
                MutableHeaders(scope=message).update(ISOLATION)
            await send(message)

        if scope["type"] != "lifespan" and (reason := await self._refusal(scope)):
            await PlainTextResponse(f"Refused: {reason}\n", 403)(scope, receive, send_isolated)
        elif (content := self._stand_in(scope)) is not None:
            await JSONResponse(content)(scope, receive, send_isolated)
        else:
            await self.app(scope, receive, send_isolated)

    def _stand_in(self, scope: Scope) -> object | None:
        if scope.get("method") != "GET":
            return None
        return self.stand_ins.get(f"{scope['path']}?{scope['query_string'].decode('latin-1')}")

    async def _refusal(self, scope: Scope) -> str | None:
        if not await self._from_owner(scope):
            return (
                "this server answers only the account that started it. Connect, or tunnel, as that account."
            )
        headers = Headers(scope=scope)
        host = headers.get("host", "").lower()
        if not LOCAL_HOST.fullmatch(host):
            return "this server answers only to the names 127.0.0.1 and localhost."
        if _from_another_site(scope, headers, host):
            return "a page of another site may not use this server. Open the link in a tab of its own."
        if self._stand_in(scope) is not None:
            return None
        if self.withheld and self.withheld.match(re.sub("/+", "/", scope["path"])):
            return "mdp-order does not serve this route, since it can run commands or call other servers."
        return None

    async def _from_owner(self, scope: Scope) -> bool:
        peer, server = scope.get("client"), scope.get("server")
        if not (peer and server):
            return False
        # uvicorn makes one tuple per connection. An equal one may be another account's, on a reused port.
        known, verdict = self._verdicts.get(peer, (None, False))
        if known is not peer:
            verdict = await asyncio.to_thread(is_own, peer, server)
            if len(self._verdicts) >= REMEMBERED_CONNECTIONS:
                self._verdicts.clear()
            self._verdicts[peer] = peer, verdict
        return verdict


def _from_another_site(scope: Scope, headers: Headers, host: str) -> bool:
    """Whether a browser sent this for a foreign page, other than by following a link. Scripts say nothing."""
    if any(origin.lower() != f"http://{host}" for origin in headers.getlist("origin")):
        return True
    if headers.get("sec-fetch-site", "none") in ("none", "same-origin"):
        return False
    fetch = scope.get("method"), headers.get("sec-fetch-mode"), headers.get("sec-fetch-dest")
    return fetch != ("GET", "navigate", "document")
