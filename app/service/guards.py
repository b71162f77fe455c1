"""Who may ask what of the server, and how often."""

from __future__ import annotations

import hmac
import ipaddress
import os
import time
from collections import Counter
from dataclasses import dataclass
from typing import Self
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from roadfuse.networks.errors import InputError

READ_VARIABLE, WRITE_VARIABLE = "ROADFUSE_READ_TOKEN", "ROADFUSE_WRITE_TOKEN"
BURST_S = 5
MOST_CLIENTS = 10_000  # whose rates are remembered
_PUBLIC = ("/static/", "/docs", "/openapi.json")  # the same for every deployment


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True, repr=False)
class Tokens:
    read: str
    write: str

    @classmethod
    def for_host(cls, host: str) -> Self | None:
        """From the environment. Only on loopback may there be none."""
        read, write = (os.environ.get(name, "").strip() for name in (READ_VARIABLE, WRITE_VARIABLE))
        if not (read or write) and is_loopback(host):
            return None
        if not (read and write) or read == write:
            why = "tokens are used in pairs" if is_loopback(host) else f"--host {host} is open to other machines"
            raise InputError(f"{why}: set {READ_VARIABLE} and {WRITE_VARIABLE} to two different secrets")
        return cls(read, write)


class Guards:
    """Middleware. `sign_in` is the page that a browser with no token gets. `refusals` are counted by status."""

    def __init__(self, app: ASGIApp, tokens: Tokens | None, per_s: float, sign_in: str, refusals: Counter[int]) -> None:
        self.app, self.tokens, self.per_s, self.sign_in, self.refusals = app, tokens, per_s, sign_in, refusals
        self._credit: dict[str, tuple[float, float]] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = (self._too_often(scope) or self._not_allowed(scope)) if scope["type"] == "http" else None
        if refusal:
            self.refusals[refusal.status_code] += 1
        await (refusal or self.app)(scope, receive, send)

    def _too_often(self, scope: Scope) -> Response | None:
        client, now, most = (scope.get("client") or [""])[0], time.monotonic(), max(BURST_S * self.per_s, 1)
        credit, then = self._credit.pop(client, (most, now))
        credit = min(credit + (now - then) * self.per_s, most)
        self._credit[client] = (credit - 1 if credit >= 1 else credit, now)
        if len(self._credit) > MOST_CLIENTS:
            del self._credit[next(iter(self._credit))]
        if credit >= 1:
            return None
        wait = {"Retry-After": str(int((1 - credit) / self.per_s) + 1)}
        return _refusal(429, f"more than {self.per_s:g} requests a second (serve.max_requests_per_s)", wait)

    def _not_allowed(self, scope: Scope) -> Response | None:
        headers, writes = Headers(scope=scope), scope["method"] not in ("GET", "HEAD")
        if self.tokens is None:
            return _from_another_site(headers)
        if not writes and scope["path"].startswith(_PUBLIC):
            return None
        scheme, _, given = headers.get("authorization", "").partition(" ")
        is_read, is_write = (
            scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode("latin-1"), token.encode())
            for token in (self.tokens.read, self.tokens.write)
        )
        if is_write if writes else is_read:
            return None
        needed, challenge = f"the token for {'writing' if writes else 'reading'}", {"WWW-Authenticate": "Bearer"}
        if is_read or is_write:
            return _refusal(403, f"this needs {needed}")
        if scope["path"] == "/":
            return HTMLResponse(self.sign_in, 401, challenge)
        return _refusal(401, f"send {needed} as 'Authorization: Bearer TOKEN'", challenge)


def _from_another_site(headers: Headers) -> Response | None:
    """A page in the operator's browser can reach loopback too, by a form or by a name that resolves to it."""
    host = headers.get("host", "localhost")
    try:
        is_local = is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        is_local = False
    if is_local and headers.get("origin", f"http://{host}") == f"http://{host}":
        return None
    return _refusal(403, f"other sites and host names are served only with {READ_VARIABLE} and {WRITE_VARIABLE} set")


def _refusal(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status, headers)
