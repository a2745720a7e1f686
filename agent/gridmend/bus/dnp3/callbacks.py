"""The classes through which the library's thread tells a session what has happened."""

from threading import RLock
from typing import Any, Protocol

import opendnp3


class Listener(Protocol):
    def on_open(self) -> None: ...

    def on_close(self) -> None: ...

    def on_objects(self, header: Any, items: list[Any]) -> None: ...

    def on_unsolicited(self) -> None: ...

    def on_indications(self, indications: Any) -> None: ...

    def on_task(self, task: Any, result: Any) -> None: ...


class Objects(opendnp3.ISOEHandler):  # type: ignore[misc]
    def __init__(self, session: Listener, lock: RLock) -> None:
        super().__init__()
        self._session, self._lock = session, lock

    def BeginFragment(self, _response: Any) -> None:
        pass

    def Process(self, header: Any, items: list[Any]) -> None:
        with self._lock:
            self._session.on_objects(header, items)

    def EndFragment(self, response: Any) -> None:
        if response.unsolicited:
            with self._lock:
                self._session.on_unsolicited()


class Application(opendnp3.IMasterApplication):  # type: ignore[misc]
    def __init__(self, session: Listener, lock: RLock) -> None:
        super().__init__()
        self._session, self._lock = session, lock

    def OnOpen(self) -> None:
        with self._lock:
            self._session.on_open()

    def OnClose(self) -> None:
        with self._lock:
            self._session.on_close()

    def OnReceiveIIN(self, indications: Any) -> None:
        with self._lock:
            self._session.on_indications(indications)

    def OnTaskComplete(self, task: Any) -> None:
        with self._lock:
            self._session.on_task(task.type, task.result)
