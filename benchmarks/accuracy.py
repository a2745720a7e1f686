"""The linear model, before any correction, against OpenDSS: `python -m benchmarks.accuracy`."""

from pathlib import Path

import numpy as np

from benchmarks.baseline import FOLDER
from gridmend.grid.network import Phasors
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.topology import feeder_heads
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.linear.model import LinearModel


def errors(power_flow: PowerFlow, level: float, every: int = 1) -> tuple[float, float]:
    """The largest error in a node's voltage, in pu, and in a feeder head's kVA on any phase, as a share.

    Voltages are counted from the last regulator or feeder head on the way, as the planner's rows are.
    """
    network = power_flow.network
    state, linear = GridState.normal(network), LinearModel(power_flow.normal)
    flow = power_flow.solve(state, state.demand() * level)
    paths = CandidatePaths.present(linear, state, state.supply.live)
    banks = [
        flow.controls.capacitors[name] * np.mean(flow.v_pu[list(c.nodes)] ** 2)
        for name, c in network.capacitors.items()
    ]
    drawn = np.concatenate([state.demand() * level, state.der_online, banks])[paths.slots.shunt]
    heads = feeder_heads(network)

    def summed(weights: Phasors) -> float:
        return float(paths.slots.effects(linear.sensitivity(weights)) @ drawn)

    volts = []
    for node in np.flatnonzero(state.supply.live[network.node_zone] & (flow.v_pu > 0.5))[::every].tolist():
        hops = paths.path_to(node)[0]
        marks = [
            i
            for i, hop in enumerate(hops)
            if linear.branch[hop.conductor] in heads or hop.conductor in linear.regulator_of
        ]
        if marks:
            origin = linear.ends[hops[marks[-1]].conductor][hops[marks[-1]].sign > 0]
            drop = summed(linear.drop(hops[marks[-1] + 1 :]))
            volts.append(abs(np.sqrt(flow.v_pu[origin] ** 2 - drop) - flow.v_pu[node]))
    flows = []
    for head in heads:
        for node, kva in zip(network.branches[head].terminals[0], flow.kva[flow.terminal(head)], strict=True):
            weights = linear.inflow(head, node, upstream=True)
            lossless = complex(summed(weights), summed(-1j * weights))
            flows.append(abs(abs(lossless) / abs(kva) - 1))
    return max(volts), max(flows)


def main() -> None:
    print("| System | Load | Voltage, pu | Flow |\n| --- | --- | --- | --- |")
    for case in (FOLDER / "study.toml", Path(FOLDER.parent / "ieee123/case.toml")):
        for level in (0.75, 1.0):
            volts, flow = errors(PowerFlow.load(case), level)
            print(f"| {case.parent.name} | {level:.0%} | {volts:.4f} | {flow:.1%} |")


if __name__ == "__main__":
    main()
