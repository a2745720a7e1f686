"""Who may ask the console for what. Every request passes here first.

The token travels in a header, never in a cookie, so a browser does not add it to another site's request.
"""

import hmac
import ipaddress
from dataclasses import dataclass, field

from fastapi import Request

MAX_BODY_BYTES = 16_384
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


@dataclass(frozen=True)
class AccessControl:
    token: str = field(repr=False)
    on_loopback: bool

    def has_token(self, request: Request) -> bool:
        return hmac.compare_digest(request.headers.get("authorization", "").encode(), f"Bearer {self.token}".encode())

    def refusal(self, request: Request) -> tuple[int, str] | None:
        """The status and the reason, if the request may not pass. The page's own files hold nothing of the grid."""
        headers, reads = request.headers, request.method in ("GET", "HEAD")
        if reads and not request.scope["path"].startswith("/api"):
            return None
        host = headers.get("host", "")
        own_origin = headers.get("origin", f"http://{host}") in (f"http://{host}", f"https://{host}")
        if not own_origin or headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
            return 403, "Another site's page may not use the console."
        # Checking the name stops a site that points its own name at 127.0.0.1.
        may_watch = self.on_loopback and is_loopback(
            host.rpartition(":")[0] if host[-1:].isdigit() and ":" in host else host
        )
        if not self.has_token(request) and not (reads and may_watch):
            return 401, "This needs the console's token."
        length = headers.get("content-length", "")
        if not reads and ("transfer-encoding" in headers or not length.isdecimal() or int(length[:9]) > MAX_BODY_BYTES):
            return 413, f"A request must state its length, of at most {MAX_BODY_BYTES} bytes."
        return None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
