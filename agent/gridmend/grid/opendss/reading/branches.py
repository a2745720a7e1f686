"""Reading lines, transformers and other series elements, with the ratings that the model gives them."""

import json
import math
from typing import NamedTuple

import numpy as np

from gridmend.errors import InputError
from gridmend.grid.case import Case
from gridmend.grid.network import Branch, Phasors
from gridmend.grid.opendss.engine import Engine
from gridmend.grid.opendss.reading.elements import ElementReader

DEFAULT_LINE_A, DEFAULT_TRANSFORMER_KVA = 400.0, 1000.0  # OpenDSS's


class Winding(NamedTuple):
    kva: float
    kv: float
    percent_r: float
    is_delta: bool
    neutral_ohms: float  # to ground, of a neutral that has a node of its own. +∞ if it is left open

    def amps(self, phases: int) -> float:
        """In each wire, at its nameplate. The kV of a polyphase winding is between phases."""
        return self.kva / (self.kv if phases == 1 else phases * self.kv / math.sqrt(3))


class BranchReader(ElementReader):
    def __init__(self, engine: Engine, case: Case) -> None:
        super().__init__(engine, case)
        self.windings: dict[str, list[Winding]] = {}  # of each transformer that has been read
        self._code_gives: dict[tuple[str, str], bool] = {}

    def branch(self, name: str, is_switch: bool) -> Branch:
        buses, terminals = self.terminals()
        kv, amps = float(self.bus_kv[buses[0]]), self.element.NormalAmps()
        in_service, is_default = is_switch or not self._is_open(name), False
        if name.startswith("Transformer."):
            windings = self.windings[name] = self._read_windings(terminals)
            phases, (first, second, *_) = self.element.NumPhases(), windings
            percent = complex(first.percent_r + second.percent_r, self.engine.Transformers.Xhl())
            conductors, z_pu = self._coils(name, terminals, percent, first.kva)
            # The engine's amps are the first winding's. Each other may carry the same share of its own nameplate.
            rating = tuple(amps * winding.amps(phases) / first.amps(phases) for winding in windings)
            is_default = first.kva == DEFAULT_TRANSFORMER_KVA and self._has_default_kva()
        elif name.startswith("AutoTrans."):  # its series winding ends on the second bus
            half = self.element.NumPhases()
            terminals = (terminals[0][:half] + terminals[1][:half], *terminals[1:])
            percent = complex(sum(self.numbers("%Rs")[:2]), self.numbers("XHX")[0])
            conductors, z_pu = self._coils(name, terminals, percent, self.numbers("kVAs")[0])
            rating = tuple(self.numbers("NormHkVA")[0] / half / (self.bus_kv[bus] or math.inf) for bus in buses)
        else:
            conductors, z_ohm = self._wires(name, terminals, is_switch or not in_service)
            z_pu = z_ohm / (1e3 * kv**2) if kv else 0 * z_ohm
            rating = (amps, amps) if name.startswith("Line.") else ()
            is_default = bool(rating) and amps == DEFAULT_LINE_A and self._has_default_amps()
        rating = rating if min(rating, default=0) > 0 else ()
        return Branch(name, buses, conductors, z_pu, terminals, rating, in_service, is_default)

    def is_closed(self, name: str) -> bool:
        self.engine.Circuit.SetActiveElement(name)
        return not self._is_open(name)

    def _is_open(self, name: str) -> bool:
        element = self.element
        if not (element.IsOpen(1, 0) or element.IsOpen(2, 0)):
            return False
        poles = [n + 1 for n, node in enumerate(element.NodeOrder()[: element.NumPhases()]) if 1 <= node <= 3]
        if not all(element.IsOpen(1, pole) or element.IsOpen(2, pole) for pole in poles):
            raise InputError(
                f"{self.case.model_path}: {name} is open on only some of its phases. "
                "Open all of them, or model each phase as a line of its own."
            )
        return True

    def _wires(
        self, name: str, terminals: tuple[tuple[int, ...], ...], may_be_open: bool
    ) -> tuple[tuple[tuple[int, int], ...], Phasors]:
        near, far = terminals
        width = len(near)
        kept = [i for i in range(width) if len(self.phases((near[i], far[i]))) == 2]
        if may_be_open and name.startswith("Line."):  # the admittance of an open line is zero
            lines = self.engine.Lines
            z_ohm = (np.array(lines.RMatrix()) + 1j * np.array(lines.XMatrix())).reshape(width, width) * lines.Length()
            series = np.linalg.pinv(z_ohm)
        else:
            series = -np.array(self.element.YPrim()).view(complex).reshape(2 * width, 2 * width)[:width, width:]
        if len(kept) < width:
            series = series[np.ix_(kept, kept)]  # takes the neutral to be grounded
        try:
            z_ohm = 1 / series if series.size == 1 and series.item() else np.linalg.inv(series)  # most have one phase
        except np.linalg.LinAlgError:
            z_ohm = np.zeros_like(series)
        return tuple((near[i], far[i]) for i in kept), z_ohm

    def _coils(
        self, name: str, terminals: tuple[tuple[int, ...], ...], percent: complex, kva: float
    ) -> tuple[tuple[tuple[int, int], ...], Phasors]:
        """`percent` is the impedance between the first two windings, on `kva`."""
        primary, *others = (self.phases(wires) for wires in terminals)
        phases = self.element.NumPhases()
        if name.startswith("AutoTrans."):
            primary = primary[:phases]
        if phases == 1 and (len(primary) == 1 or len(others) > 1):
            conductors = [(near, node) for near in primary[:1] for other in others for node in other]
        else:
            conductors = [pair for other in others for pair in zip(primary, other, strict=False)]
        z_pu = percent / 100 / (kva / phases)
        coupled = [[a == b for b, _ in conductors] for a, _ in conductors]  # split-phase legs share one primary
        return tuple(conductors), z_pu * np.array(coupled, dtype=complex)

    def _read_windings(self, terminals: tuple[tuple[int, ...], ...]) -> list[Winding]:
        unit, windings = self.engine.Transformers, []
        for number, wires in enumerate(terminals, start=1):
            unit.Wdg(number)
            has_impedance = not self.phases(wires[-1:]) and wires[-1] >= 0 and unit.Rneut() >= 0
            ohms = math.hypot(unit.Rneut(), unit.Xneut()) if has_impedance else math.inf
            windings.append(Winding(unit.kVA(), unit.kV(), unit.R(), unit.IsDelta(), ohms))
        return windings

    def _has_default_amps(self) -> bool:
        """The engine lists the properties that were set, in that order. A line code sets both of its ratings."""
        given = self._given()
        if "NormAmps" not in given:
            return True
        is_inherited = "LineCode" in given and list(given).index("NormAmps") < list(given).index("EmergAmps")
        return is_inherited and not self._gives("LineCode", given["LineCode"], "NormAmps")

    def _has_default_kva(self) -> bool:
        given = self._given()
        if not given.keys().isdisjoint(("kVA", "NormHkVA")):
            return False
        return "XfmrCode" not in given or not self._gives("XfmrCode", given["XfmrCode"], "kVA")

    def _gives(self, kind: str, code: str, key: str) -> bool:
        if (kind, code) not in self._code_gives:
            self.engine.Circuit.SetActiveClass(kind)
            self.engine.ActiveClass.Name(code)
            self._code_gives[kind, code] = key in self._given()
        return self._code_gives[kind, code]

    def _given(self) -> dict[str, str]:
        return dict(json.loads(self.engine.Element.ToJSON()))
