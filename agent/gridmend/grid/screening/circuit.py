"""The model as plain admittances, draws and control settings, in volts, amps and siemens."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from gridmend.grid.network import Floats, Indices, Phasors


class Element(NamedTuple):
    """A line, transformer, capacitor or the like: closed, with all its steps on, and at the neutral tap."""

    nodes: tuple[int, ...]  # of each wire, terminal after terminal; -1 for ground
    siemens: Phasors  # between the wires


@dataclass(frozen=True, eq=False)
class Draws:
    """One entry for each phase of each load and grid-following unit: S = P·vᵖ + jQ·v^q between two nodes."""

    shunt: Indices  # loads are numbered first
    node: Indices
    against: Indices  # -1 for ground
    va: Phasors  # at `base_v`
    base_v: Floats
    p_exponent: Floats
    q_exponent: Floats
    v_min_pu: Floats  # outside these, it turns into an impedance
    v_max_pu: Floats


class Band(NamedTuple):
    """A regulator's settings for one direction of flow, in primary volts and ohms."""

    centre_v: float
    width_v: float
    compensator_ohm: complex


@dataclass(frozen=True)
class TapChanger:
    """A regulator's local control. Wires are numbered within its transformer."""

    tapped: tuple[int, ...]  # the wires of the winding whose turns change
    terminal: tuple[int, ...]  # those of the winding that it watches
    sensed: tuple[int, int]  # it measures the voltage between these, and the current in the first
    winding_v: float
    forward: Band
    reverse: Band | None
    reverse_w: float  # the flow at which it turns round
    most_taps: int  # in one move
    delay_s: float
    reverse_delay_s: float

    def sense(self, is_reversed: bool) -> int:
        """+1 if a higher tap raises the voltage that it watches, or else -1."""
        return -1 if is_reversed or self.tapped != self.terminal else 1


@dataclass(frozen=True)
class BankControl:
    """A capacitor's local control. Wires are numbered within the element that it watches."""

    capacitor: str
    watches: str
    terminal: tuple[int, ...]
    volts_at: tuple[int, int | None]  # between two wires, or to ground
    amps_at: int
    kind: Literal["volts", "amps", "vars"]
    on: float
    off: float
    override_v: tuple[float, float] | None  # under the first it closes, and over the second it opens
    on_delay_s: float
    off_delay_s: float
    dead_time_s: float  # for which a bank that it has opened discharges, on top of `on_delay_s`


@dataclass(frozen=True, eq=False)
class Circuit:
    elements: dict[str, Element]  # a bank of poles is one, and a source is the admittance behind it
    source_amps: dict[str, Phasors]  # by wire: the Norton current of each substation and grid-forming unit
    draws: Draws
    steps: dict[str, int]  # of each capacitor
    tap_changers: dict[str, TapChanger]
    bank_controls: tuple[BankControl, ...]
    is_complete: bool  # false if some control has a setting that is not described here
