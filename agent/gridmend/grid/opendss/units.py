"""The PV, storage and grid-following generators inside one engine."""

import numpy as np

from gridmend.grid.network import Floats, Network, short_name
from gridmend.grid.opendss.engine import Engine


class GridFollowingUnits:
    def __init__(self, engine: Engine, network: Network) -> None:
        self._engine, self._units = engine, network.ders
        self._output = np.ones(len(network.ders))
        self._generators: dict[str, tuple[int, float, float]] = {}  # the model's own: its load model, kW and kvar
        self._irradiances: dict[str, float] = {}

    def show(self, output: Floats) -> None:
        """As a multiple of what each gives in the model. One at 0 is disconnected."""
        for index in np.flatnonzero(output != self._output).tolist():
            name, now = self._units[index].name, float(output[index])
            if name.startswith("Generator."):
                self._dispatch(name, now)
                continue
            if name.startswith("PVSystem.") and now and (now != 1 or name in self._irradiances):
                panel = self._engine.PVsystems
                panel.Name(short_name(name))
                panel.Irradiance(now * self._irradiances.setdefault(name, panel.Irradiance()))
            if not (now and self._output[index]):
                self._engine.Circuit.SetActiveElement(name)
                (self._engine.CktElement.Close if now else self._engine.CktElement.Open)(1, 0)
        self._output = output

    def _dispatch(self, name: str, output: float) -> None:
        """A generator would go on injecting through an open terminal."""
        unit = self._engine.Generators
        unit.Name(short_name(name))
        model, kw, kvar = self._generators.setdefault(name, (unit.Model(), unit.kW(), unit.kvar()))
        unit.Model(model if output else 1)  # model 7 gives NaN when dead
        unit.kW(kw * output)
        unit.kvar(kvar * output)
