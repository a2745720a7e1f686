"""A run as it unfolds, told in the terminal from what is heard on the bus."""

import time
from collections import deque
from collections.abc import Iterator

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.padding import Padding
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from gridmend.bus.messages.agent import AgentStatus, Notice
from gridmend.bus.messages.base import Message
from gridmend.bus.messages.field import Telemetry
from gridmend.errors import load_in_words, printable

DEAD_PU = 0.5
LINE_S = 0.25  # between lines, so that the eye can follow; less if many wait
DECAY_STEP = 0.25  # tell of cold load each time that this share of its peak has gone

_STYLES = {"trip": "bold red", "located": "yellow", "isolated": "yellow", "plan": "cyan", "done": "bold green"}


class Story:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._live = Live(console=console, auto_refresh=False, transient=True)
        self._untold: deque[Message] = deque()
        self._told = 0.0
        self._now_s = 0.0
        self._status: AgentStatus | None = None
        self._v_pu: dict[str, float] = {}
        self._peak_cold_kw = self._told_cold_kw = 0.0

    def __enter__(self) -> "Story":
        self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    @property
    def is_behind(self) -> bool:
        return bool(self._untold)

    def tell(self, heard: list[Message]) -> None:
        """Call it often. It tells at most one line, and keeps the rest for later."""
        self._untold.extend(heard)
        waiting = sum(isinstance(message, Notice) for message in self._untold)
        if self._console.is_terminal and time.monotonic() - self._told < LINE_S * min(1, 20 / max(waiting, 1)):
            return
        while self._untold:
            lines = list(self._take_in(self._untold.popleft()))
            for word, text, style in lines:
                self._console.print(self._line(word, text, style))
            if lines and self._console.is_terminal:
                self._told = time.monotonic()
                break
        self._live.update(self._gauges(), refresh=True)

    @property
    def _cold_kw(self) -> float:
        return sum(self._status.cold_kw.values()) if self._status else 0.0

    @property
    def _lowest_pu(self) -> float:
        return min((v_pu for v_pu in self._v_pu.values() if v_pu > DEAD_PU), default=0.0)

    def _take_in(self, message: Message) -> Iterator[tuple[str, str, str]]:
        match message:
            case Telemetry():
                self._now_s = message.time_s
                self._v_pu |= {name: min(each.v_pu) for name, each in message.measurements.items() if each.v_pu}
                if message.loads and message.loads.v_pu:
                    self._v_pu |= zip(message.loads.names, message.loads.v_pu, strict=True)
            case Notice(event="confirmed"):
                pass
            case Notice():
                self._now_s = message.time_s
                yield message.event, message.text, _STYLES.get(message.event, "" if message.level == "info" else "red")
            case AgentStatus():
                self._now_s = message.time_s
                before, self._status = self._status, message
                if message.restored_kw > (before.restored_kw if before else 0.0):
                    back = load_in_words(message.restored_kw, message.restored_customers or 0)
                    yield "restored", f"{back} is back. {self._conditions()}", "green"
                    self._told_cold_kw = self._cold_kw
                self._peak_cold_kw = max(self._peak_cold_kw, self._cold_kw)
                if self._told_cold_kw - self._cold_kw > DECAY_STEP * self._peak_cold_kw:
                    self._told_cold_kw = self._cold_kw
                    yield "decaying", self._conditions(), "blue"

    def _conditions(self) -> str:
        return f"Cold load {self._cold_kw:,.0f} kW, lowest voltage {self._lowest_pu:.3f} pu."

    def _line(self, word: str, text: str, style: str) -> Table:
        line = Table.grid(padding=(0, 2))
        line.add_column(justify="right", width=8, style="dim")
        line.add_column(width=9, style=style)
        line.add_column(overflow="fold")
        line.add_row(_clock(self._now_s), word, Text(printable(text)))
        return line

    def _gauges(self) -> RenderableType:
        if (status := self._status) is None:
            return Text("Starting the broker, the simulator and the agent", style="dim")
        gauges = Table.grid(padding=(0, 2))
        restored = ProgressBar(status.outage_kw or 1, status.restored_kw, width=30, complete_style="green")
        cold = ProgressBar(1.001 * self._peak_cold_kw or 1, self._cold_kw, width=30, complete_style="blue")
        gauges.add_row("Restored", restored, f"{status.restored_kw:,.0f} of {status.outage_kw:,.0f} kW")
        gauges.add_row("Cold load", cold, f"{self._cold_kw:,.0f} kW")
        gauges.add_row("Lowest voltage", f"{self._lowest_pu:.3f} pu")
        heading = Text(printable(f"{_clock(self._now_s)}  {status.text}"), style="bold", no_wrap=True)
        return Padding(Group(heading, gauges), (1, 0, 0, 1))


def _clock(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
