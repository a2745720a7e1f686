"""The addresses of an outstation's host. yadnp3's own lookup finds none in a process that has loaded HELICS."""

import socket
import threading


class Host:
    def __init__(self, name: str) -> None:
        self._name = name
        self._lookup: threading.Thread | None = None
        self.addresses: tuple[str, ...] = ()  # the last that were found: IPv4 if it has any, and else IPv6
        self.trouble = ""  # why the last lookup failed

    def look_up(self) -> None:
        """In the background, so that a slow name server holds up no other outstation."""
        if not (self._lookup and self._lookup.is_alive()):
            self._lookup = threading.Thread(target=self._ask, name="dnp3 lookup", daemon=True)
            self._lookup.start()

    def _ask(self) -> None:
        try:
            found = sorted({str(place[0]) for *_, place in socket.getaddrinfo(self._name, 0, type=socket.SOCK_STREAM)})
        except (OSError, UnicodeError) as error:
            self.trouble = f"{self._name} cannot be looked up: {getattr(error, 'strerror', None) or error}"
        else:
            self.addresses, self.trouble = tuple([one for one in found if ":" not in one] or found), ""
