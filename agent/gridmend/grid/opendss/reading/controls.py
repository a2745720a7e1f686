"""Reading the settings of regulator and capacitor controls."""

import math
from collections.abc import Iterator
from typing import Literal

from gridmend.grid.network import Network, Regulator, short_name
from gridmend.grid.opendss.reading.elements import ElementReader
from gridmend.grid.screening.circuit import Band, BankControl, Element, TapChanger

# The settings that the screening power flow does not follow, with the values that leave them unused.
_PLAIN_REGULATOR = {"Bus": "", "VLimit": "0", "LDC_Z": "0", "Cogen": "No", "RevNeutral": "No", "InverseTime": "No"}
_BANK_KINDS: dict[str, Literal["volts", "amps", "vars"]] = {"voltage": "volts", "current": "amps", "kvar": "vars"}
_OTHER_CONTROLS = ("InvControl", "ExpControl", "StorageController", "GenDispatcher", "UPFCControl", "ESPVLControl")


class ControlReader:
    def __init__(self, reader: ElementReader, network: Network, elements: dict[str, Element]) -> None:
        self._reader, self._network, self._engine = reader, network, reader.engine
        self._elements = {name.lower(): name for name in elements}
        self.is_complete = not any(reader.each(*_OTHER_CONTROLS))

    def tap_changers(self) -> dict[str, TapChanger]:
        plain = {name: unit for name, unit in self._network.regulators.items() if self._is_plain(unit)}
        self.is_complete &= len(plain) == len(self._network.regulators)
        return {name: self._tap_changer(unit) for name, unit in self._network.regulators.items()}

    def bank_controls(self) -> Iterator[BankControl]:
        """A control that goes by the clock never acts in a snapshot, so it is left out."""
        for capacitor, bank in self._network.capacitors.items():
            for name in bank.controls:
                self._engine.Circuit.SetActiveElement(name)
                kind, watched = self._text("Type").lower(), self._elements.get(self._text("Element").lower())
                if kind in _BANK_KINDS and watched and self._network.whole(watched) not in self._network.banks:
                    yield self._bank_control(name, capacitor, watched, _BANK_KINDS[kind])
                else:
                    self.is_complete &= kind == "time" and self._text("VoltOverride") == "No"

    def _is_plain(self, unit: Regulator) -> bool:
        self._engine.Circuit.SetActiveElement(unit.name)
        is_default = all(self._text(key) == unused for key, unused in _PLAIN_REGULATOR.items())
        return is_default and self._text("PTPhase").isdigit() and unit.transformer.startswith("Transformer.")

    def _tap_changer(self, unit: Regulator) -> TapChanger:
        engine, control = self._engine, self._engine.RegControls
        control.Name(short_name(unit.name))
        watched, tapped, ratio = control.Winding() - 1, control.TapWinding() - 1, control.PTRatio()
        ohm = ratio / control.CTPrimary()
        forward = complex(control.ForwardR(), control.ForwardX()) * ohm
        reverse = complex(control.ReverseR(), control.ReverseX()) * ohm
        bands = (
            Band(control.ForwardVreg() * ratio, control.ForwardBand() * ratio, forward),
            Band(control.ReverseVreg() * ratio, control.ReverseBand() * ratio, reverse),
        )
        phase, reverse_kw, reverse_delay_s = self._phase("PTPhase"), *map(self._number, ("RevThreshold", "RevDelay"))
        most_taps, delay_s, is_reversible = control.MaxTapChange(), control.Delay(), control.IsReversible()

        engine.Circuit.SetActiveElement(unit.transformer)
        phases, width = self._reader.element.NumPhases(), self._reader.element.NumConductors()
        engine.Properties.Value("wdg", str(watched + 1))
        is_delta, kv = self._text("conn").lower() == "delta", self._number("kV")
        against = 1 if phases == 1 else phases
        if is_delta and phases == 3:
            against = (phase + 1) % 3
            self.is_complete &= "wye" not in self._text("conns").lower()  # with one, it depends on which side leads
        return TapChanger(
            tapped=tuple(range(tapped * width, (tapped + 1) * width)),
            terminal=tuple(range(watched * width, (watched + 1) * width)),
            sensed=(watched * width + phase, watched * width + against),
            winding_v=1e3 * kv / (1 if is_delta or phases == 1 else math.sqrt(3)),
            forward=bands[0],
            reverse=bands[1] if is_reversible else None,
            reverse_w=1e3 * reverse_kw,
            most_taps=most_taps,
            delay_s=delay_s,
            reverse_delay_s=reverse_delay_s,
        )

    def _bank_control(
        self, name: str, capacitor: str, watched: str, kind: Literal["volts", "amps", "vars"]
    ) -> BankControl:
        engine = self._engine
        engine.Circuit.SetActiveElement(watched)
        width = self._reader.element.NumConductors()
        engine.Circuit.SetActiveElement(capacitor)
        is_delta, phases = self._text("conn").lower() == "delta", self._reader.element.NumPhases()
        engine.Circuit.SetActiveElement(name)
        first, ratio = (int(self._number("Terminal")) - 1) * width, self._number("PTRatio")
        scale = {"volts": ratio, "amps": self._number("CTRatio"), "vars": 1e3}[kind]
        overrides, phase = self._text("VoltOverride") == "Yes" and kind != "volts", self._phase("PTPhase")
        self.is_complete &= self._text("PTPhase").isdigit() and self._text("CTPhase").isdigit()
        self.is_complete &= not self._text("VBus")
        return BankControl(
            capacitor,
            watched,
            terminal=tuple(range(first, first + width)),
            volts_at=(first + phase % width, first + (phase + 1) % min(phases, width) if is_delta else None),
            amps_at=self._phase("CTPhase") % width,
            kind=kind,
            on=self._number("OnSetting") * scale,
            off=self._number("OffSetting") * scale,
            override_v=(self._number("VMin") * ratio, self._number("VMax") * ratio) if overrides else None,
            on_delay_s=self._number("Delay"),
            off_delay_s=self._number("DelayOff"),
            dead_time_s=self._number("DeadTime"),
        )

    def _phase(self, key: str) -> int:
        """From 0. For the highest, the lowest or the mean of the phases, it is the first."""
        return int(text) - 1 if (text := self._text(key)).isdigit() else 0

    def _text(self, key: str) -> str:
        return str(self._engine.Properties.Value(key))

    def _number(self, key: str) -> float:
        return self._reader.numbers(key)[0]
