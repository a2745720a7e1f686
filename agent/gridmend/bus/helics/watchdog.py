"""Notices that a federate or the broker has died. A HELICS time request would wait for it without end."""

import threading
import time
from typing import Any

import helics

INTERVAL_S = 0.25
BROKER = "root"


class Watchdog:
    """Asks the broker who is there, and then each federate. Their cores answer even while they compute."""

    def __init__(self, core: Any, own_name: str, timeout_s: float) -> None:
        self.states: dict[str, str] = {}  # of the other federates, as the broker has them
        self._core, self._own_name, self._timeout_s = core, own_name, timeout_s
        self._unanswered: dict[str, float] = {}  # since when
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="watchdog", daemon=True)
        self._thread.start()

    def ask(self, target: str, question: str) -> Any:
        """The answer to a HELICS query, or None."""
        query = helics.helicsCreateQuery(target, question)
        try:
            answer = helics.helicsQueryCoreExecute(query, self._core)
        except (helics.HelicsException, ValueError):
            return None
        failed = (isinstance(answer, dict) and "error" in answer) or (isinstance(answer, str) and answer[:1] == "#")
        return None if failed else answer

    def has_left(self, name: str) -> bool:
        return self.states.get(name) == "disconnected" and name not in self.silent(self._timeout_s / 2)

    def silent(self, for_s: float | None = None) -> list[str]:
        """Who has not answered for so long. If the broker has not, nothing is known of the others."""
        limit = time.monotonic() - (self._timeout_s if for_s is None else for_s)
        unanswered = dict(self._unanswered)
        if BROKER in unanswered and unanswered[BROKER] < time.monotonic() - 1:
            return [BROKER] if min(unanswered.values()) <= limit else []
        return sorted(name for name, since in unanswered.items() if since <= limit)

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(1.0)

    def _watch(self) -> None:
        while not self._stopping.wait(INTERVAL_S):
            if not isinstance(overview := self._call_on(BROKER, "current_state"), dict):
                continue
            states = {each["attributes"]["name"]: each["state"] for each in overview.get("federates", ())}
            self.states = {name: state for name, state in states.items() if name != self._own_name}
            for name, state in self.states.items():
                if state == "disconnected":
                    if name not in self.silent(self._timeout_s / 2):  # it left while it was being asked
                        self._unanswered.pop(name, None)
                elif not self._stopping.is_set():
                    self._call_on(name, "isinit")

    def _call_on(self, target: str, question: str) -> Any:
        self._unanswered.setdefault(target, time.monotonic())
        if (answer := self.ask(target, question)) is not None:
            del self._unanswered[target]
        return answer
