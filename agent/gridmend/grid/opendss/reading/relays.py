"""Reading the pickups of the model's relays, reclosers and fuses. The case's settings take their place."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from gridmend.grid.network import Network, Relay, SettingGroup
from gridmend.grid.opendss.devices import Switchgear
from gridmend.grid.opendss.reading.elements import ElementReader
from gridmend.grid.protection.settings import relay_name, relays_of_case

_UNSET_A = 1.0  # OpenDSS's default for every pickup
_LEAST_CURVE_A = 5.0  # a curve that begins above this is in amps, and not in multiples of the setting


def read_relays(
    reader: ElementReader, network: Network, gear: Mapping[str, Switchgear]
) -> tuple[dict[str, Relay], tuple[str, ...]]:
    """The relays by name, and the placeholders in words. Of several on one switch, the most sensitive counts."""
    relays, placeholders = relays_of_case(network), list[str]()
    in_case = {relay.switch for relay in relays.values()}
    for line, on_line in gear.items():
        switch = network.whole(line)
        for control in on_line.protection if switch not in in_case else ():
            group, name = _Control(reader, network, control, line).settings(placeholders), relay_name(switch)
            if group and (name not in relays or group < relays[name].groups[0]):
                relays[name] = Relay(name, switch, (group,))
    return relays, tuple(placeholders)


class _Control:
    def __init__(self, reader: ElementReader, network: Network, name: str, line: str) -> None:
        self._reader, self._engine, self._network, self._name, self._line = reader, reader.engine, network, name, line
        self._watched, self._side = self._text("MonitoredObj"), int(self._text("MonitoredTerm")) - 1

    def settings(self, placeholders: list[str]) -> SettingGroup | None:
        """None if it has no overcurrent element with a real setting. The others are added to `placeholders`."""
        pickups_a = [math.inf, math.inf]
        for element, setting_a, pickup_a in self._elements():
            load_a = self._load_a()[element]
            if setting_a > max(load_a, _UNSET_A):
                pickups_a[element] = pickup_a * self._ratio()
            elif element == 0 or setting_a > _UNSET_A:
                kind = ("phase", "ground")[element]
                placeholders.append(f"{self._name} ({kind} {setting_a:g} A, normal load {load_a:.0f} A)")
        return SettingGroup(pickups_a[0], pickups_a[1], self._direction()) if min(pickups_a) < math.inf else None

    def _elements(self) -> Iterator[tuple[int, float, float]]:
        """0 for phase or 1 for ground, the setting, and the current at which it begins to operate."""
        if self._name.startswith("Fuse."):
            rated_a, start = self._number("RatedCurrent"), self._curve_start("FuseCurve")
            yield 0, rated_a * (start if start > _LEAST_CURVE_A else 1), rated_a * start
        elif self._is_directional():
            yield 0, self._number("DOC_TripSettingLow"), self._number("DOC_TripSettingLow")
        elif self._name.startswith("Recloser.") or self._text("Type").lower() == "current":
            for element, word in enumerate(("Phase", "Ground")):
                start = self._curve_start(f"{word}Curve" if self._name.startswith("Relay.") else f"{word}Delayed")
                pickup_a = self._number(f"{word}Trip") * (start if start > _LEAST_CURVE_A else 1)
                yield element, pickup_a, pickup_a

    def _is_directional(self) -> bool:
        return self._name.startswith("Relay.") and self._text("Type").lower() == "doc"

    def _direction(self) -> int:
        """OpenDSS's directional relay trips on current out of the terminal that it watches."""
        if not self._is_directional():
            return 0
        poles = self._network.poles_of(self._network.whole(self._line))
        is_reversed = next(pole.is_reversed for pole in poles if pole.name == self._line)
        return 1 if bool(self._side) != is_reversed else -1

    def _load_a(self) -> tuple[float, float]:
        """The highest phase current and the residual current, in the normal state."""
        element = self._reader.element
        self._engine.Circuit.SetActiveElement(self._watched)
        if not element.Enabled():
            return 0.0, 0.0
        amps = np.asarray(element.Currents()).view(complex)[self._side * element.NumConductors() :][
            : element.NumPhases()
        ]
        return float(np.abs(amps).max()), float(abs(amps.sum()))

    def _ratio(self) -> float:
        """From amps where it measures to amps at the first bus of its switch."""
        self._engine.Circuit.SetActiveElement(self._watched)
        bus = self._reader.bus_index.get(self._reader.element.BusNames()[self._side].partition(".")[0].lower())
        own_kv = self._network.bus_kv[self._network.branches[self._network.whole(self._line)].buses[0]]
        return float(self._network.bus_kv[bus] / own_kv) if bus is not None and own_kv else 1.0

    def _curve_start(self, key: str) -> float:
        if not (curve := self._text(key)) or curve.lower() == "none":
            return 1.0
        self._engine.Circuit.SetActiveClass("TCC_Curve")
        self._engine.ActiveClass.Name(curve)
        return min(self._reader.numbers("C_array"), default=1.0)

    def _text(self, key: str) -> str:
        self._engine.Circuit.SetActiveElement(self._name)
        return str(self._engine.Properties.Value(key))

    def _number(self, key: str) -> float:
        return float(self._text(key))
