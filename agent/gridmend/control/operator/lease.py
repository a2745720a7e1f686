"""One agent to an area.

An agent listens before it takes charge, and stands by while it hears another. Lost messages could fool that, so it
also claims a fencing token, and a field that checks tokens obeys only the newest holder.
"""

import math

from gridmend.bus.messages.agent import AgentStatus
from gridmend.bus.messages.field import Claim, Telemetry
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.link import RETRY_S

_WAITING = ("standby", "locating")
LEAST_BACK_OFF_S = 3.0
RIVALS_COMMAND_S = 20.0  # how long after its word a move is put down to the other agent


class Lease:
    def __init__(self, recorder: Recorder, lease_s: float) -> None:
        self._recorder, self._lease_s = recorder, lease_s
        self.token = 0
        self.in_charge = False
        self._fence: int | None = None
        self._holder: str | None = None
        self._quiet_at_s: float | None = None  # when it will have listened for long enough
        self._rival_s = -math.inf  # until when another agent counts as in charge
        self._commanded: dict[str, float] = {}
        self._claimed_s = -math.inf
        self._tended_s = -math.inf

    @property
    def has_rival(self) -> bool:
        return not self.in_charge and self._recorder.now_s < self._rival_s

    @property
    def rivals_devices(self) -> frozenset[str]:
        """Those that the agent in charge has lately said that it is commanding."""
        recent = (name for name, until_s in self._commanded.items() if self._recorder.now_s < until_s)
        return frozenset(() if self.in_charge else recent)

    def hear_field(self, telemetry: Telemetry) -> None:
        self._fence, self._holder = telemetry.fence, telemetry.holder

    def hear_rival(self, status: AgentStatus, own_revision: int) -> None:
        """Of two that are in charge, the lower session stays. Of two that wait, the better informed goes first."""
        has_precedence = status.session < self._recorder.author.session
        goes_first = (
            has_precedence if status.revision in (None, own_revision) else (status.revision or 0) > own_revision
        )
        until_s = self._recorder.now_s + max(self._lease_s, LEAST_BACK_OFF_S)
        if self.in_charge:
            if status.in_charge and has_precedence and self._fence is None:
                self._give_up(f"{status.sender} is in charge too")
        elif status.in_charge or (goes_first and status.phase in _WAITING and status.mode != "shadow"):
            self._quiet_at_s = until_s
        if status.in_charge:
            self._rival_s = until_s
        if status.commanding:
            self._commanded = {name: self._commanded[name] for name in sorted(self.rivals_devices)[:8]}
            self._commanded[status.commanding] = self._recorder.now_s + RIVALS_COMMAND_S

    def tend(self, may_command: bool, in_sync: bool) -> None:
        now_s = self._recorder.now_s
        paused, self._tended_s = now_s - self._tended_s > self._lease_s, now_s
        if not may_command:
            self.in_charge, self._quiet_at_s = False, None
        elif self.in_charge and self._fence is None and self._lease_s and paused:
            self._give_up("this agent was silent for so long that another may have taken over")
        elif self.in_charge and self._is_fenced_out():
            self._give_up("the field obeys another agent")
        if may_command and not self.in_charge and in_sync:
            self._seek(now_s)

    def interrupt(self) -> None:
        """The link was down, so a rival may have gone unheard. A field that fences settles that by itself."""
        if self.in_charge and self._fence is None and self._lease_s:
            self._give_up("the link was down")

    def _is_fenced_out(self) -> bool:
        """A field that has restarted shows a lower token, and the next command claims it again."""
        return self._fence is not None and self._fence >= self.token and self._holder != self._recorder.author.session

    def _seek(self, now_s: float) -> None:
        recorder = self._recorder
        if self._quiet_at_s is None:
            self._quiet_at_s = now_s + self._lease_s
        if not recorder.is_due(self._quiet_at_s):
            return
        if self._fence is None or (self.token and self._holder == recorder.author.session):
            self.in_charge, self._claimed_s = True, -math.inf
            self.token = self._fence or 0
            recorder.notice("lease", "This agent is in charge of the area.")
        elif self._claimed_s > -math.inf and self._is_fenced_out():
            self._claimed_s = -math.inf
            self._quiet_at_s = now_s + max(self._lease_s, LEAST_BACK_OFF_S)
            recorder.wake_at(self._quiet_at_s)
        else:
            if now_s >= self._claimed_s + RETRY_S:
                self.token, self._claimed_s = max(self.token, self._fence + 1), now_s
                recorder.outbox.append(Claim(**recorder.header(), fence=self.token))
            recorder.wake_at(self._claimed_s + RETRY_S)

    def _give_up(self, why: str) -> None:
        self.in_charge = False
        self._quiet_at_s = self._rival_s = self._recorder.now_s + max(self._lease_s, LEAST_BACK_OFF_S)
        self._recorder.notice("lease", f"Standing by: {why}.", level="warning")
