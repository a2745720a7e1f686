"""What crews and an outage system tell the agent."""

from dataclasses import dataclass, field
from typing import Literal

REPEATED_REPORTS = 64


@dataclass(frozen=True)
class Report:
    report_id: str
    action: Literal["fault", "repair"]
    device: str
    at_s: float


@dataclass
class OutageLog:
    """The last word on each device. A report is made when its time comes."""

    waiting: dict[str, Report] = field(default_factory=dict)
    made: dict[str, Report] = field(default_factory=dict)
    count: int = 0

    @property
    def due_s(self) -> float | None:
        return min((report.at_s for report in self.waiting.values()), default=None)

    def withdraw(self, device: str) -> None:
        """Stop repeating a repair that a new fault has undone."""
        self.made.pop(device, None)

    def schedule(self, session: str, action: Literal["fault", "repair"], device: str, at_s: float) -> None:
        self.count += 1
        self.waiting[device] = Report(f"{session[:150]}-{self.count}", action, device, at_s)

    def take_due(self, now_s: float) -> list[Report]:
        due = [report for report in self.waiting.values() if report.at_s <= now_s]
        for report in due:
            self.made.pop(report.device, None)
            self.made[report.device] = self.waiting.pop(report.device)
        for device in list(self.made)[:-REPEATED_REPORTS]:
            del self.made[device]
        return due
