"""Serving the console."""

import os
import re
import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import uvicorn

from gridmend.bus.messages.base import Channel
from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.client import OperatorClient
from gridmend.bus.mqtt.connection import Connection
from gridmend.console.access import AccessControl, is_loopback
from gridmend.console.routes import build_app
from gridmend.console.session import OperatorSession
from gridmend.errors import InputError
from gridmend.files import read_text
from gridmend.grid.opendss.power_flow import PowerFlow

TOKEN = "GRIDMEND_CONSOLE_TOKEN"


@contextmanager
def serve(
    case: Path, broker: Broker, area: str, port: int = 0, listen: str = "127.0.0.1", operator: str | None = None
) -> Iterator[str]:
    """Serve in the background, and give the page's address. Port 0 is any free one.

    A token that the console made up is in the address, after the `#`, which a browser never sends. One from the
    environment is left out, so that it reaches no log.
    """
    given = _given_token()
    token = given or secrets.token_urlsafe(24)
    network = PowerFlow.load(case).network
    with (
        _bind(listen, port) as listener,
        OperatorClient(broker, area, operator) as client,
        Connection(broker, area, {Channel.OUTAGE}) as reports,
        OperatorSession(network, client, reports) as session,
    ):
        host, port = listener.getsockname()[:2]
        app = build_app(session, AccessControl(token, is_loopback(host)), area)
        config = uvicorn.Config(
            app, log_config=None, access_log=False, lifespan="off", ws="none", timeout_graceful_shutdown=2
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), name="console", daemon=True)
        thread.start()
        try:
            shown = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
            yield f"http://{shown}:{port}/" + ("" if given else f"#token={token}")
        finally:
            server.should_exit = True
            thread.join()


def _given_token() -> str | None:
    path = os.environ.get(f"{TOKEN}_FILE")
    token = (read_text(Path(path)) if path else os.environ.get(TOKEN, "")).strip()
    if (token or path) and not re.fullmatch(r"[!-~]{16,256}", token):
        raise InputError(f"{path or TOKEN}: a token is 16 to 256 ASCII letters, digits and signs, with no space.")
    return token or None


def _bind(listen: str, port: int) -> socket.socket:
    if not listen.strip():  # to a socket, that would mean every address
        raise InputError("--listen: give an address, such as 127.0.0.1.")
    try:
        return socket.create_server((listen, port), family=socket.AF_INET6 if ":" in listen else socket.AF_INET)
    except (OSError, UnicodeError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(f"The console cannot listen on {listen}, port {port}: {cause}.") from None
