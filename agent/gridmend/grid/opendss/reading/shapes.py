"""Reading the daily and yearly shapes of loads, PV and generators. A historian's file takes their place for loads."""

import math
from collections import Counter

import numpy as np

from gridmend.errors import InputError, some
from gridmend.grid.forecast.history import read_history
from gridmend.grid.forecast.shapes import Curve, LoadShape, ModelCurve, Shapes
from gridmend.grid.network import Network
from gridmend.grid.opendss.reading.elements import ElementReader
from gridmend.grid.topology import feeder_loads

_FIXED = 1  # the status of a load that follows no shape


def read_shapes(reader: ElementReader, network: Network) -> Shapes | None:
    """None if nothing has a shape."""
    has_own = reader.engine.LoadShape.Count() > 1  # the engine has one of its own, "default"
    if not (has_own or network.case.forecast.history or _follows_the_default(reader)):
        return None
    model = _ModelShapes(reader, network)
    curves, curve, gain, remarks = model.curves(), model.curve, model.gain, model.remarks()
    if network.case.forecast.history:
        histories, notes = read_history(network)
        remarks += notes
        for head, loads in feeder_loads(network).items():
            if head in histories:
                curve[loads], gain[loads] = len(curves), 1.0
                curves.append(histories[head])
    return Shapes(tuple(curves), curve, gain, model.cut_out, model.most, tuple(remarks)) if curves else None


def _follows_the_default(reader: ElementReader) -> bool:
    return any(load.Daily() or load.Yearly() for load in reader.engine.Loads)


class _ModelShapes:
    def __init__(self, reader: ElementReader, network: Network) -> None:
        self._engine, self._network = reader.engine, network
        count = len(network.loads) + len(network.ders)
        self.curve, self.gain = np.full(count, -1, dtype=np.intp), np.ones(count)
        self.cut_out, self.most = np.full(count, -np.inf), np.full(count, np.inf)
        self._pairs: dict[tuple[str, str], int] = {}  # the names of a daily and a yearly shape
        self._shapes: dict[str, LoadShape] = {}
        self._in_kw: set[str] = set()
        self._with_kvar: list[str] = []
        load = self._engine.Loads
        for index, _ in enumerate(reader.each("Load")):
            if load.Status() != _FIXED:
                self._follow(index, load.Daily(), load.Yearly(), load.kW())
        for index, name in enumerate(reader.each("Generator", "PVSystem", "Storage"), len(network.loads)):
            if not name.startswith("Storage."):
                self._follow_unit(index, name)

    def curves(self) -> list[Curve]:
        """Without a date, yearly shapes are read on the day of the peak of the one that most loads follow."""
        followed = Counter(self.curve[: len(self._network.loads)].tolist())
        yearly = [
            name
            for (daily, name), number in sorted(self._pairs.items(), key=lambda pair: -followed[pair[1]])
            if not daily
        ]
        day = self._shapes[yearly[0]].peak_day if yearly else 0
        return [ModelCurve(self._shapes.get(daily), self._shapes.get(name), day) for daily, name in self._pairs]

    def remarks(self) -> list[str]:
        return [f"kvar follows kW, and not the qmult of {some(self._with_kvar)}."] * bool(self._with_kvar)

    def _follow_unit(self, index: int, name: str) -> None:
        def number(key: str) -> float:
            return float(self._engine.Properties.Value(key))

        daily, yearly = (self._engine.Properties.Value(key) for key in ("Daily", "Yearly"))
        is_pv = name.startswith("PVSystem.")
        kw = number("Pmpp") * number("Irradiance") if is_pv else number("kW")
        if is_pv and kw and (daily or yearly):
            self.cut_out[index] = number("%CutOut") / 100 * number("kVA") / kw
            self.most[index] = max(number("kVA") / kw, 1.0)
        self._follow(index, daily, yearly, kw)

    def _follow(self, index: int, daily: str, yearly: str, kw: float) -> None:
        names = daily.lower(), "" if yearly.lower() == daily.lower() else yearly.lower()
        if not any(names):
            return
        for name in filter(None, names):
            self._shapes[name] = self._shapes.get(name) or self._read(name)
        if len({name in self._in_kw for name in names if name}) > 1:  # one in kW and one not: the yearly sets its kW
            names = "", names[1]
        self.curve[index] = self._pairs.setdefault(names, len(self._pairs))
        self.gain[index] = 1 / (kw or math.inf) if self._in_kw.intersection(names) else 1.0

    def _read(self, name: str) -> LoadShape:
        shape, where = self._engine.LoadShape, f"{self._network.case.model_path}: LoadShape.{name}"
        shape.Name(name)
        values, hours = np.array(shape.PMult(), dtype=float), np.array(shape.TimeArray(), dtype=float)
        if not shape.Npts() or not values.any():
            raise InputError(f"{where} has no values. Give it npts and mult.")
        if not np.isfinite(values).all():
            raise InputError(f"{where}: point {np.isfinite(values).argmin() + 1} is not a number.")
        interval_h = float(shape.HrInterval())
        if interval_h < 0 or (not interval_h and (len(hours) != len(values) or (np.diff(hours) < 0).any())):
            raise InputError(f"{where} needs an interval above 0, or a rising hour for each point.")
        self._in_kw |= {name} if shape.UseActual() else set()
        self._with_kvar += [f"LoadShape.{name}"] * bool(np.any(shape.QMult()))
        return LoadShape(values, interval_h, hours)
