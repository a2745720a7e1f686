"""What regulators and capacitor controls do next, by the rules of OpenDSS's static control mode.

Each control that sees a reason to act waits for its delay, so those with the shortest act first, and all look again.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from math import inf
from typing import NamedTuple

from gridmend.grid.flow import Controls
from gridmend.grid.network import TAP_STEP_PU, Mask, Phasors, Regulator
from gridmend.grid.screening.circuit import BankControl, Circuit, TapChanger
from gridmend.grid.state import GridState

_SHARE_OF_TAPS = 0.7  # of those that it needs, that a regulator moves at once
_MOST_TURNS = 8  # regulators in series overshoot, but those that settle turn back about half as often


class Readings(NamedTuple):
    """By wire."""

    volts: Phasors
    amps: Phasors  # into the device

    def across(self, first: int, wire: int, against: int | None) -> complex:
        return complex(self.volts.item(first + wire) - (0 if against is None else self.volts.item(first + against)))

    def va(self, first: int, wires: tuple[int, ...]) -> complex:
        return sum([self.volts.item(first + wire) * self.amps.item(first + wire).conjugate() for wire in wires], 0j)


class Move(NamedTuple):
    delay_s: float
    device: str
    by: int  # taps or capacitor steps; 0 turns a regulator round


class LocalControls:
    """The controls during one power flow."""

    def __init__(self, circuit: Circuit, first: dict[str, int], state: GridState, start: Controls, acts: Mask) -> None:
        """`first` is each device's first wire. Only at the nodes marked in `acts` does a control act."""
        network = state.network
        self._circuit, self._first, self._regulators = circuit, first, network.regulators
        self.taps, self.reversed = {**start.taps, **state.held}, set(start.reversed)
        self.steps = {
            name: (start.steps.get(name) or circuit.steps[name]) * on for name, on in start.capacitors.items()
        }
        self.steps |= {name: circuit.steps[name] * on for name, on in state.forced.items()}
        self.hunting, self.had_close_call = frozenset[str](), False
        self._discharging: set[str] = set()
        self._last_by, self._turns = dict[str, int](), Counter[str]()
        self._history: list[tuple[Hashable, list[Move]]] = []  # the positions after each set of moves
        self._live = [name for name, unit in network.regulators.items() if all(acts[node] for node in unit.nodes)]
        self._local = [name for name in self._live if name not in state.held]
        self._banks = [
            control
            for control in circuit.bank_controls
            if control.capacitor not in state.forced and acts[network.capacitors[control.capacitor].nodes[0]]
        ]
        self._least_bank_delay_s = min((min(one.on_delay_s, one.off_delay_s) for one in self._banks), default=inf)

    @property
    def positions(self) -> Controls:
        closed = {name: steps > 0 for name, steps in self.steps.items()}
        return Controls(dict(self.taps), closed, frozenset(self.reversed), dict(self.steps))

    def act(self, readings: Readings) -> list[Move]:
        """Make the moves that are due first."""
        tapping = [move for name in self._local for move in self._regulator_moves(name, readings)]
        moves = _soonest(tapping)
        if not moves or moves[0].delay_s >= self._least_bank_delay_s:
            moves = _soonest(tapping + self._bank_moves(readings))
            if self._history:  # until something has moved, the taps are known
                others = (_soonest(tapping + self._bank_moves(readings, bias)) for bias in (-TAP_STEP_PU, TAP_STEP_PU))
                self.had_close_call |= any(other != moves for other in others)
        for _, device, by in moves:
            if device in self.steps:
                self.steps[device] = min(max(self.steps[device] + by, 0), self._circuit.steps[device])
                if not self.steps[device]:
                    self._discharging.add(device)
            elif by:
                self.taps[device] += by
            else:
                self.reversed ^= {device}
        if moves:
            self._watch_for_hunting(moves)
        return moves

    def _watch_for_hunting(self, moves: list[Move]) -> None:
        """Controls hunt if they come to the same positions a third time, or if one keeps turning back."""
        positions = (*self.taps.values(), *self.steps.values(), frozenset(self.reversed))
        self._history.append((positions, moves))
        for _, device, by in moves:
            self._turns[device] += by * self._last_by.get(device, 0) < 0
            self._last_by[device] = by
        visits = [index for index, (earlier, _) in enumerate(self._history) if earlier == positions]
        is_long = len(self._history) > most_control_iterations(len(self.steps))
        if len(visits) > 2 or is_long or max(self._turns.values()) > _MOST_TURNS:
            cycle = self._history[visits[0] if visits[1:] else len(self._history) // 2 :]
            self.hunting = frozenset(move.device for _, made in cycle for move in made)

    def would_reverse(self, readings: Readings) -> frozenset[str]:
        return frozenset(self.reversed ^ {name for name in self._live if self._turns_round(name, readings)})

    def _turns_round(self, name: str, readings: Readings) -> bool:
        control = self._circuit.tap_changers[name]
        if control.reverse is None:
            return False
        backward_w = readings.va(self._first[self._regulators[name].transformer], control.terminal).real
        return (-backward_w if name in self.reversed else backward_w) > control.reverse_w

    def _regulator_moves(self, name: str, readings: Readings) -> Iterator[Move]:
        unit, control, tap = self._regulators[name], self._circuit.tap_changers[name], self.taps[name]
        if self._turns_round(name, readings):
            yield Move(control.reverse_delay_s, name, 0)
        short, half_band = taps_short(
            unit, control, tap, name in self.reversed, readings, self._first[unit.transformer]
        )
        if abs(short) > half_band and round(short) and control.most_taps:
            size = min(max(int(_SHARE_OF_TAPS * abs(round(short))), 1), control.most_taps)
            low, high = unit.taps
            if by := min(max(tap + (size if short > 0 else -size), low), high) - tap:
                yield Move(control.delay_s, name, by)

    def _bank_moves(self, readings: Readings, bias: float = 0.0) -> list[Move]:
        """With a `bias`, as if the voltage were that much higher."""
        return [move for control in self._banks if (move := self._bank_move(control, readings, bias))]

    def _bank_move(self, control: BankControl, readings: Readings, bias: float) -> Move | None:
        name, first = control.capacitor, self._first[control.watches]
        volts = abs(readings.across(first, *control.volts_at)) * (1 + bias)
        if control.kind == "volts":
            wanted, unwanted = volts < control.on, volts > control.off
        else:
            amps = abs(readings.amps.item(first + control.amps_at))
            flow = amps if control.kind == "amps" else readings.va(first, control.terminal).imag
            flow -= 2 * bias * (control.on - control.off)  # a bank's output goes with the square of the voltage
            wanted, unwanted = flow > control.on, flow < control.off
        steps, (low_v, high_v) = self.steps[name], control.override_v or (0, inf)
        if steps and (unwanted or volts > high_v):
            return Move(control.off_delay_s, name, -1)
        if (wanted and steps < self._circuit.steps[name]) or (not steps and volts < low_v):
            return Move(control.on_delay_s + control.dead_time_s * (name in self._discharging), name, 1)
        return None


def _soonest(moves: list[Move]) -> list[Move]:
    soonest_s = min((move.delay_s for move in moves), default=0)
    return [move for move in moves if move.delay_s == soonest_s]


def most_control_iterations(capacitors: int) -> int:
    """Controls that have not settled by then are hunting."""
    return min(60 + 2 * capacitors, 200)


def taps_short(
    unit: Regulator, control: TapChanger, tap: int, is_reversed: bool, readings: Readings, first: int
) -> tuple[float, float]:
    """How many taps up would bring a regulator to the centre of its band, and half of the band, in taps."""
    band = control.reverse if is_reversed and control.reverse else control.forward
    amps = readings.amps.item(first + control.sensed[0])
    volts = abs(readings.across(first, *control.sensed) + band.compensator_ohm * amps)
    volts /= 1 + tap * unit.step_pu if is_reversed else 1  # it watches its other side
    step_v = unit.step_pu * control.winding_v
    return control.sense(is_reversed) * (band.centre_v - volts) / step_v, band.width_v / 2 / step_v
