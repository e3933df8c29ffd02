"""Lets only the owner through to a web application: no other account, and no page of another site."""

import asyncio
import hmac
import re
from collections.abc import Mapping
from urllib.parse import quote

from starlette.datastructures import URL, Headers, MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, PlainTextResponse, RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from orderlib.flows.servers.peers import Endpoint, is_own
from orderlib.flows.servers.tokens import HEADER, PARAMETER

#: With any port, since a tunnel may start from another.
LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
#: Other sites may not frame a page, embed an answer, or keep hold of a window that they opened.
ISOLATION = {
    "x-frame-options": "SAMEORIGIN",
    "cross-origin-resource-policy": "same-origin",
    "cross-origin-opener-policy": "same-origin",
}
REMEMBERED_CONNECTIONS = 1024
NOT_THE_OWNER = (
    "this server answers only the account that started it. If that is you, open a link that its command "
    "printed on the terminal, or the one in the workspace's state/mlflow.link or state/prefect.link."
)


class Guard:
    """ASGI middleware. The server must report the true peer, not one from X-Forwarded-For.

    The owner is whoever has the token, or connects from the account that runs the server.
    Paths that start with the pattern `withheld` are refused to the owner too. A GET of an address in
    `stand_ins` gets the JSON given there, and never reaches the application.
    """

    def __init__(
        self,
        app: ASGIApp,
        token: str,
        withheld: re.Pattern[str] | None = None,
        stand_ins: Mapping[str, object] | None = None,
    ) -> None:
        self.app = app
        self._token = token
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
        elif self._opens_link(scope):
            await (await self._welcome(scope))(scope, receive, send_isolated)
        elif (content := self._stand_in(scope)) is not None:
            await JSONResponse(content)(scope, receive, send_isolated)
        else:
            await self.app(scope, receive, send_isolated)

    def _stand_in(self, scope: Scope) -> object | None:
        if scope.get("method") != "GET":
            return None
        return self.stand_ins.get(f"{scope['path']}?{scope['query_string'].decode('latin-1')}")

    async def _refusal(self, scope: Scope) -> str | None:
        if not (self._has_token(scope) or await self._from_owner(scope)):
            return NOT_THE_OWNER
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

    def _is_token(self, text: str | None) -> bool:
        return text is not None and hmac.compare_digest(text.encode(), self._token.encode())

    def _has_token(self, scope: Scope) -> bool:
        request = HTTPConnection(scope)
        offered = (
            request.headers.get(HEADER),
            request.cookies.get(_cookie_name(scope)),
            request.query_params.get(PARAMETER),
        )
        return any(map(self._is_token, offered))

    def _opens_link(self, scope: Scope) -> bool:
        """Whether a browser is opening a link with the token. A script gets its answer with no detour."""
        if scope.get("method") != "GET":
            return False
        request = HTTPConnection(scope)
        from_browser = "text/html" in request.headers.get("accept", "")
        return from_browser and self._is_token(request.query_params.get(PARAMETER))

    async def _welcome(self, scope: Scope) -> RedirectResponse:
        """Lead to the same page without the token, so that its address can be shared and bookmarked."""
        page = URL(path=quote("/" + scope["path"].lstrip("/")), query=scope["query_string"].decode("latin-1"))
        answer = RedirectResponse(page.remove_query_params(PARAMETER), 303, {"cache-control": "no-store"})
        # A browser sends a cookie to every port of a host, another account's too. So set one only if needed.
        if not await self._from_owner(scope):
            answer.set_cookie(_cookie_name(scope), self._token, httponly=True, samesite="lax")
        return answer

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


def _cookie_name(scope: Scope) -> str:
    """Servers on one host share their cookies, so each names its own after its port."""
    return f"mdp-order-{scope['server'][1]}"


def _from_another_site(scope: Scope, headers: Headers, host: str) -> bool:
    """Whether a browser sent this for a foreign page, other than by following a link. Scripts say nothing."""
    if any(origin.lower() != f"http://{host}" for origin in headers.getlist("origin")):
        return True
    if headers.get("sec-fetch-site", "none") in ("none", "same-origin"):
        return False
    fetch = scope.get("method"), headers.get("sec-fetch-mode"), headers.get("sec-fetch-dest")
    return fetch != ("GET", "navigate", "document")
