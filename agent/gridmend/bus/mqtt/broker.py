"""Which MQTT broker to join, and with what credentials."""

import os
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from gridmend.errors import InputError
from gridmend.files import read_text

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_TLS_FILES = ("GRIDMEND_CA_FILE", "GRIDMEND_CERT_FILE", "GRIDMEND_KEY_FILE")


@dataclass(frozen=True)
class Broker:
    host: str = "127.0.0.1"
    port: int = 1883
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def at(cls, url: str, environment: Mapping[str, str] = os.environ) -> "Broker":
        """Read `mqtt://host:port`, `mqtts://user@host` or `host:port`. Secrets come from the environment."""
        # No message quotes the address, which may hold a password.
        malformed = InputError("--broker: expected an address such as mqtt://127.0.0.1:1883 or mqtts://user@host:8883.")
        try:
            parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
            port = parts.port
        except ValueError:
            raise malformed from None
        if parts.scheme not in _PORTS or not parts.hostname or parts.path.strip("/") or port == 0:
            raise malformed
        if parts.password is not None:
            raise InputError(
                "--broker: other users can read a command line. "
                "Give the password in GRIDMEND_PASSWORD or in a file named by GRIDMEND_PASSWORD_FILE."
            )
        secure = parts.scheme == "mqtts"
        if not secure and (unused := [name for name in _TLS_FILES if environment.get(name)]):
            raise InputError(f"--broker: {unused[0]} is set, but mqtt:// does not use TLS. Write mqtts://.")
        username = unquote(parts.username or "") or environment.get("GRIDMEND_USERNAME") or None
        password = _secret("GRIDMEND_PASSWORD", environment)
        if password and not username:
            raise InputError("--broker: a password needs a user. Write mqtts://user@host, or set GRIDMEND_USERNAME.")
        tls = _tls_context(environment) if secure else None
        return cls(parts.hostname, port or _PORTS[parts.scheme], username, password, tls)

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def _secret(name: str, environment: Mapping[str, str]) -> str | None:
    if path := environment.get(f"{name}_FILE"):
        return read_text(Path(path)).rstrip("\r\n")
    return environment.get(name) or None


def _tls_context(environment: Mapping[str, str]) -> ssl.SSLContext:
    """The broker's certificate and host name are always verified: by the given authority, or else the system's."""
    authority, certificate, key = (environment.get(name) or None for name in _TLS_FILES)
    if key and not certificate:
        raise InputError("GRIDMEND_KEY_FILE is set, but GRIDMEND_CERT_FILE is not.")
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise InputError(f"GRIDMEND_CA_FILE: cannot read certificates from {authority}: {error.strerror}") from None
    if certificate:
        try:
            context.load_cert_chain(certificate, key, lambda: _secret("GRIDMEND_KEY_PASSWORD", environment) or "")
        except OSError as error:
            raise InputError(
                f"GRIDMEND_CERT_FILE: cannot use {certificate} with the key in {key or certificate}: {error.strerror}"
            ) from None
    return context
