"""The viewer's access control. Any web page can reach loopback, so that alone is not enough."""

import secrets
from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler

from ...core.address import Address

HEADERS = {
    # Plotly writes style sheets, and draws a heat map as an inline image.
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
        "frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def token_for(address: Address, given: str | None) -> str | None:
    """The given token. Off loopback, a random one if none is given."""
    return given or (None if address.is_loopback else secrets.token_urlsafe(24))


def guard(token: str | None) -> Callable:
    """A middleware that checks Origin, and either the token or that Host is this machine."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            host, port = request.url.host or "", request.url.port or 0
        except ValueError:
            raise web.HTTPBadRequest(text="The Host header is malformed.") from None
        origin = request.headers.get("Origin")
        if origin not in (None, f"http://{request.host}", f"https://{request.host}"):
            raise web.HTTPForbidden(text="Other pages may not use the viewer.")
        if token is None:
            if not Address(host, port).is_loopback:
                raise web.HTTPForbidden(text="Open the viewer at the address that it printed.")
            return await handler(request)
        # A browser sends the cookie only to the name that it came from, so Host needs no list.
        cookie = f"opmd-{port}"
        if _same(request.query.get("token"), token):
            entry = web.Response(status=303, headers={"Location": "./"})
            entry.set_cookie(cookie, token, httponly=True, samesite="Lax")
            return entry
        if not _same(request.cookies.get(cookie), token):
            raise web.HTTPForbidden(
                text="Open the address that `opmd view` printed, with its token."
            )
        return await handler(request)

    return check


def _same(offered: str | None, token: str) -> bool:
    return secrets.compare_digest((offered or "").encode(errors="replace"), token.encode())
