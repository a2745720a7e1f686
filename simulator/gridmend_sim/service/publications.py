"""The grid's true values as typed HELICS publications, for a recorder or a transmission federate."""

from collections.abc import Iterator

import helics
import numpy as np

from gridmend.bus.helics.federate import Federate
from gridmend_sim.field import Field


class Publications:
    """Each is a double with a unit, below `gridmend/<area>/field/`, and goes out when it changes."""

    def __init__(self, federate: Federate, field: Field) -> None:
        self._field = field
        network = field.network
        self._feeders = tuple(dict.fromkeys([*field.latest.feeder_kw, *network.generators]))
        self._handles = {
            key: federate.publication(f"{federate.prefix}field/{key}", "double", unit)
            for key, unit, _ in self._values()
        }
        self._sent: dict[str, float] = {}

    def update(self) -> None:
        for key, _, value in self._values():
            if self._sent.get(key) != value:
                helics.helicsPublicationPublishDouble(self._handles[key], value)
                self._sent[key] = value

    def _values(self) -> Iterator[tuple[str, str, float]]:
        sample, flow = self._field.latest, self._field.flow
        yield "v_min_pu", "pu", sample.v_min_pu
        yield "v_max_pu", "pu", sample.v_max_pu
        yield "max_loading", "pu", sample.max_loading
        yield "served_kw", "kW", sample.served_kw
        yield "restored_kw", "kW", sample.restored_kw
        yield "cold_kw", "kW", sample.cold_kw
        for name, source in self._field.network.sources.items():
            supplied_kva = flow.supplied_kva.get(name, 0j)
            yield f"source/{name}/kw", "kW", supplied_kva.real
            yield f"source/{name}/kvar", "kvar", supplied_kva.imag
            yield f"source/{name}/v_pu", "pu", float(np.mean(flow.v_pu[list(source.nodes)]))
        for name in self._feeders:
            yield f"feeder/{name}/kw", "kW", sample.feeder_kw.get(name, 0.0)
            yield f"feeder/{name}/kvar", "kvar", sample.feeder_kvar.get(name, 0.0)
