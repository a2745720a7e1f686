"""The daily shapes of a circuit's loads, PV and generators. The referee knows no dates, and no historian's file."""

import numpy as np
from opendssdirect import dss


class DailyShapes:
    def __init__(self, at_s: float | None) -> None:
        self.at_s = at_s
        self._loads: dict[str, str] = {}
        self._units: dict[str, tuple[str, dict[str, float]]] = {}  # its shape, and the properties that follow it
        self._shapes: dict[str, tuple[list[float], float, list[float]]] = {}
        if at_s is None:
            return
        self._loads = {f"load.{load.Name()}": load.Daily() for load in dss.Loads if load.Daily() and load.Status() != 1}
        for name in dss.Circuit.AllElementNames():
            if keys := {"PVSystem": ["irradiance"], "Generator": ["kw", "kvar"]}.get(name.partition(".")[0]):
                dss.Circuit.SetActiveElement(name)
                if shape := dss.Properties.Value("daily"):
                    self._units[name] = (shape, {key: float(dss.Properties.Value(key)) for key in keys})
        self._shapes = {one.Name(): (one.PMult(), one.HrInterval(), one.TimeArray()) for one in dss.LoadShape}

    def factors(self, now_s: float) -> dict[str, float]:
        """By shape."""
        found, hour = {}, ((self.at_s or 0) + now_s) % 86400 / 3600
        for name, (values, interval_h, hours) in self._shapes.items():
            if interval_h:
                found[name] = values[(round(hour / interval_h) - 1) % len(values)]
            else:
                found[name] = float(np.interp(hour, hours, values, period=24))
        return found

    def loads(self, now_s: float) -> dict[str, float]:
        factors = self.factors(now_s)
        return {name: factors[shape] for name, shape in self._loads.items()}

    def set_units(self, now_s: float) -> None:
        factors = self.factors(now_s)
        for name, (shape, full) in self._units.items():
            dss(f"edit {name} " + " ".join(f"{key}={value * factors[shape]}" for key, value in full.items()))
