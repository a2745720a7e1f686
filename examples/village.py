"""A toy of the grid in configs/village.dss, standing where a lab would have its own equipment.

The switches form a chain from the substation, round the village, and back. Section i lies after switch i.
"""

import json

SWITCHES = ["north_breaker", "north_sw1", "north_sw2", "tie", "south_sw1", "south_breaker"]
SECTION_KW = [600, 800, 700, 800, 900]
SECTION_LINES = ["Line.n1_n2", "Line.n3_n4", "Line.n5_n6", "Line.s3_s4", "Line.s1_s2"]
BREAKERS = ["north_breaker", "south_breaker"]


class Village:
    def __init__(self) -> None:
        self.closed = {name: name != "tie" for name in SWITCHES}
        self.lockout = dict.fromkeys(SWITCHES, False)
        self.fault_flag = dict.fromkeys(SWITCHES, False)
        self.faulted: int | None = None

    def kw(self, breaker: str) -> float:
        return sum(SECTION_KW[section] for section in self._fed_by(breaker))

    def fault(self, now_s: float, line: str) -> None:
        self.faulted = SECTION_LINES.index(line)
        self._log(now_s, "fault", line)
        self._protect(now_s)

    def operate(self, now_s: float, switch: str, close: bool) -> None:
        self.closed[switch] = close
        if close:
            self.lockout[switch] = False
        self._log(now_s, "close" if close else "open", f"Line.{switch}")
        self._protect(now_s)

    def _fed_by(self, breaker: str) -> dict[int, str]:
        """Each section that a breaker feeds, nearest first, with the switch that leads into it."""
        sections, switches = list(range(len(SECTION_KW))), SWITCHES
        if breaker == "south_breaker":
            sections, switches = sections[::-1], switches[::-1]
        fed = {}
        for section, switch in zip(sections, switches, strict=False):
            if not self.closed[switch]:
                break
            fed[section] = switch
        return fed

    def _protect(self, now_s: float) -> None:
        """Flags on live switches reset. If the fault is live, those on its path rise and the breaker locks out."""
        for breaker in BREAKERS:
            fed = self._fed_by(breaker)
            on_path = self.faulted in fed
            for section, switch in fed.items():
                self.fault_flag[switch] = on_path
                on_path = on_path and section != self.faulted
            if self.faulted in fed:
                self.closed[breaker], self.lockout[breaker] = False, True
                self._log(now_s, "trip", f"Line.{breaker}")

    def _log(self, now_s: float, action: str, device: str) -> None:
        print(json.dumps({"at_s": round(now_s, 3), "action": action, "device": device}), flush=True)
