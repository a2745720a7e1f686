"""Notices that a federate or the broker has died. A HELICS time request would wait for it without end."""

import threading
import time
from typing import Any

import helics

INTERVAL_S = 0.25
SUSPECT_S = 10.0
BROKER = "root"


class Watchdog:
    """Asks the broker who is there, and then each federate. Their cores answer even while they compute."""

    def __init__(self, core: Any, own_name: str) -> None:
        self.states: dict[str, str] = {}  # of the other federates, as the broker has them
        self._core, self._own_name = core, own_name
        self._unanswered: dict[str, float] = {}  # since when
        self._stopping = threading.Event()
        # Two threads: a query to the dead blocks, and only the broker's answers tell whose silence it is.
        watches = (self._watch_the_broker, self._watch_the_federates)
        self._threads = [threading.Thread(target=watch, name="watchdog", daemon=True) for watch in watches]
        for thread in self._threads:
            thread.start()

    def ask(self, target: str, question: str) -> Any:
        """The answer to a HELICS query, or None."""
        query = helics.helicsCreateQuery(target, question)
        try:
            answer = helics.helicsQueryCoreExecute(query, self._core)
        except (helics.HelicsException, ValueError):
            return None
        finally:
            helics.helicsQueryFree(query)
        failed = (isinstance(answer, dict) and "error" in answer) or (isinstance(answer, str) and answer[:1] == "#")
        return None if failed else answer

    def has_left(self, name: str) -> bool:
        """In good order. The broker also disconnects a federate that it has given up for dead."""
        return self.states.get(name) == "disconnected" and name not in self._unanswered

    def dead(self, for_s: float) -> list[str]:
        """Who has not answered for so long. While the broker does not, nothing is known of the others."""
        now = time.monotonic()
        silences_s = {name: now - since for name, since in dict(self._unanswered).items()}
        if BROKER in silences_s and silences_s[BROKER] > 1:
            return [BROKER] if max(silences_s.values()) >= for_s else []
        return sorted(
            name
            for name, silence_s in silences_s.items()
            if silence_s >= (min(for_s, SUSPECT_S) if self.states.get(name) == "disconnected" else for_s)
        )

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(0.5)

    def _watch_the_broker(self) -> None:
        while not self._stopping.wait(INTERVAL_S):
            if not isinstance(overview := self._call_on(BROKER, "current_state"), dict):
                continue
            states = {each["attributes"]["name"]: each["state"] for each in overview.get("federates", ())}
            states.pop(self._own_name, None)
            for name, since in dict(self._unanswered).items():
                if states.get(name) == "disconnected" and time.monotonic() - since < SUSPECT_S:
                    self._unanswered.pop(name, None)  # it left while it was being asked
            self.states = states

    def _watch_the_federates(self) -> None:
        while not self._stopping.wait(INTERVAL_S):
            for name in self.states:
                if self.states.get(name) != "disconnected" and not self._stopping.is_set():
                    self._call_on(name, "isinit")

    def _call_on(self, target: str, question: str) -> Any:
        self._unanswered.setdefault(target, time.monotonic())
        if (answer := self.ask(target, question)) is not None:
            self._unanswered.pop(target, None)
        return answer
