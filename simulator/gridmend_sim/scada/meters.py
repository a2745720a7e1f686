"""The analog points: read from a power flow, given noise, and sent when they leave their deadband."""

from collections.abc import Collection, Sequence

import numpy as np

from gridmend.bus.messages.field import LoadReadings, Measurement, Quality
from gridmend.grid.flow import Wires
from gridmend.grid.network import Indices, Mask, Network
from gridmend.grid.topology import feeder_heads
from gridmend_sim.plant.solver import Solution
from gridmend_sim.scenario import Scada

# The columns of a device's row, then of a load's. A phase that a device lacks reads zero and is not sent.
KW, KVAR, AMPS, V_PU, FAR_V_PU = 0, 1, slice(2, 5), slice(5, 8), slice(8, 11)
DEVICE_IS_VOLTAGE = np.arange(11) >= 5
LOAD_IS_VOLTAGE = np.array([False, False, False, True])
POWER_DECIMALS, VOLTAGE_DECIMALS = 2, 4
LARGEST_READING = 1e8  # a power flow that diverged still gives a valid message


class Bank:
    """Rows of meters, with what each last sent."""

    def __init__(self, rows: int, is_voltage: Mask, scada: Scada, seed: tuple[int, int]) -> None:
        self._is_voltage, self._scada, self._seed = is_voltage, scada, seed
        self.true = np.zeros((rows, len(is_voltage)))
        self.sent = np.full_like(self.true, np.inf)

    def send(self, now_s: float, forced: Mask, blocked: Mask) -> Indices:
        """Read every meter. The rows that left the deadband or are `forced` go into `sent`, unless `blocked`."""
        scada, is_voltage, read = self._scada, self._is_voltage, self.true
        if scada.noise or scada.voltage_noise_pu:
            spread = np.where(is_voltage, scada.voltage_noise_pu, scada.noise)
            # Seeded by the time, so that an onlooker's snapshot changes no later reading.
            random = np.random.default_rng([*self._seed, round(1e3 * now_s)])
            read = read * (1 + spread * random.standard_normal(read.shape))
        read = np.clip(read, -LARGEST_READING, LARGEST_READING)
        read = np.where(is_voltage, read.round(VOLTAGE_DECIMALS), read.round(POWER_DECIMALS)) + 0.0  # no -0.0
        band = np.where(is_voltage, scada.voltage_deadband_pu, scada.deadband * np.abs(read))
        rows = np.flatnonzero(((np.abs(read - self.sent) > band).any(axis=1) | forced) & ~blocked)
        self.sent[rows] = read[rows]
        return rows


class Meters:
    def __init__(self, network: Network, wires: Wires, scada: Scada, seed: int) -> None:
        self._network, minimal = network, scada.points == "minimal"
        self._minimal = minimal
        metered = feeder_heads(network) if minimal else network.operable
        self._switches = tuple(pole for name in metered for pole in network.pole_names(name))
        self._sources = () if minimal else (*network.sources.values(), *network.generators.values())
        self._names = (*self._switches, *(source.name for source in self._sources))
        self._whole = tuple(map(network.whole, self._names))
        lines = [network.conductors_of(name) for name in self._switches]
        self._phases = [*map(len, lines), *(len(source.nodes) for source in self._sources)]
        self._wires = _padded([wires.into(network, name) for name in self._switches])
        self._near, self._far = (_padded([[ends[side] for ends in line] for line in lines]) for side in (0, 1))
        self._load_nodes = np.array([(load.nodes * 3)[:3] for load in network.loads], dtype=np.intp).reshape(-1, 3)
        self._load_kva = network.load_multiplier * np.array([complex(load.kw, load.kvar) for load in network.loads])
        self._load_share = np.array([max(map(abs, load.shares)) for load in network.loads])
        self._load_kv = network.bus_kv[network.node_bus[self._load_nodes[:, 0]]]
        self._devices = Bank(len(self._names), DEVICE_IS_VOLTAGE, scada, (seed, 1))
        self._loads = Bank(len(network.loads), LOAD_IS_VOLTAGE, scada, (seed, 2))

    def show(self, solution: Solution) -> None:
        """Take the true values from a power flow."""
        flow, network = solution.flow, self._network
        kva, amps, v_pu = (np.append(values, 0) for values in (flow.kva, np.abs(flow.amps), flow.v_pu))
        switches, through = self._devices.true[: len(self._switches)], kva[self._wires].sum(axis=1)
        switches[:, KW], switches[:, KVAR], switches[:, AMPS] = through.real, through.imag, amps[self._wires]
        switches[:, V_PU], switches[:, FAR_V_PU] = v_pu[self._near], v_pu[self._far]
        for row, source in zip(self._devices.true[len(self._switches) :], self._sources, strict=True):
            supplied, volts = flow.supplied_kva.get(source.name, 0j), v_pu[_padded([source.nodes])[0]]
            mean_amps = abs(supplied) / (volts.sum() * network.bus_kv[source.bus] or np.inf)
            row[KW], row[KVAR], row[AMPS], row[V_PU] = supplied.real, supplied.imag, mean_amps, volts
        if not self._minimal:
            drawn, lowest = self._load_kva * solution.instant.demand, v_pu[self._load_nodes].min(axis=1)
            kv = lowest * self._load_kv
            load_amps = np.abs(drawn) * self._load_share / np.where(kv > 0, kv, np.inf)
            self._loads.true = np.column_stack([drawn.real, drawn.imag, load_amps, lowest])

    def devices(
        self, now_s: float, forced: Collection[str] | None, unreachable: Collection[str], quality: Quality
    ) -> dict[str, Measurement]:
        """The measurements that changed and those of `forced`, which is None for all."""
        is_forced = np.array([forced is None or name in forced for name in self._whole], dtype=bool)
        blocked = np.array([name in unreachable for name in self._whole], dtype=bool)
        rows = self._devices.send(now_s, is_forced, blocked).tolist()
        found = {self._names[row]: self._measurement(row, quality) for row in rows}
        return found | {self._names[row]: Measurement(quality="stale") for row in np.flatnonzero(is_forced & blocked)}

    def loads(self, now_s: float, every: bool) -> LoadReadings | None:
        if self._minimal:
            return None
        nothing = np.zeros(len(self._network.loads), dtype=bool)
        rows = self._loads.send(now_s, nothing | every, nothing)
        if not rows.size:
            return None
        kw, kvar, amps, v_pu = self._loads.sent[rows].T.tolist()
        names = tuple(self._network.loads[row].name for row in rows.tolist())
        return LoadReadings(names=names, kw=kw, kvar=kvar, amps=amps, v_pu=v_pu)

    def _measurement(self, row: int, quality: Quality) -> Measurement:
        sent, phases = self._devices.sent[row].tolist(), self._phases[row]
        if self._minimal:
            return Measurement(kw=sent[KW], kvar=sent[KVAR], quality=quality)
        is_switch = row < len(self._switches)
        return Measurement(
            kw=sent[KW],
            kvar=sent[KVAR],
            amps=sent[AMPS][: phases if is_switch else 1],
            v_pu=sent[V_PU][:phases],
            far_v_pu=sent[FAR_V_PU][:phases] if is_switch else None,
            quality=quality,
        )


def _padded(rows: Sequence[Sequence[int]]) -> Indices:
    """Three indices in each row. -1 fills it, and picks the zero that is appended to the values."""
    return np.array([[*row, -1, -1, -1][:3] for row in rows], dtype=np.intp).reshape(-1, 3)
