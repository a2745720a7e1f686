"""The judge's own reading of the utility's blocks: inhibits, the field's hot-line tags, and feeder modes."""

from collections.abc import Iterable, Iterator

import networkx as nx

from benchmarks.campaign.plant import Plant
from gridmend.bus.messages.operator import Inhibit, SetFeederMode, Uninhibit
from gridmend.grid.network import Network
from gridmend.grid.steps import Step
from gridmend_sim.scenario import Scenario

Blocks = set[tuple[str, str | None]]  # a kind, and its device or None for the area


def of_the_field(scenario: Scenario, known_s: float, sent_s: float) -> Blocks:
    """Those that were placed in time to be known, and had not been lifted."""
    blocks: Blocks = set()
    for event in sorted(scenario.events, key=lambda event: event.at_s):
        if event.action in ("tag", "inhibit") and event.at_s < known_s:
            blocks.add((event.action, event.device))
        elif event.action in ("untag", "uninhibit") and event.at_s <= sent_s:
            blocks.discard((event.action.removeprefix("un"), event.device))
    return blocks


def of_operators(accepted: Iterable[object], asked: Iterable[object]) -> Blocks:
    """Those that the agent had accepted, and that nobody had asked to lift."""
    blocks: Blocks = set()
    for request in accepted:
        if isinstance(request, Inhibit | SetFeederMode):
            blocks.add((getattr(request, "mode", "inhibit"), request.feeder))
    return blocks - {("inhibit", request.feeder) for request in asked if isinstance(request, Uninhibit)}


def broken(network: Network, blocks: Blocks, step: Step, energized: set[int]) -> Iterator[str]:
    """`energized` holds the zones that the step brought to life."""
    for kind, device in sorted(blocks, key=str):
        zones, switch = _normally_fed(network, device), network.switches.get(step.device)
        is_on_it = bool(switch) and any(zone in zones for pole in switch.poles for zone in pole)
        is_its_own = is_on_it and switch.normally_closed
        may_not_move = {"tag": step.device == device, "help": is_its_own}.get(kind, is_on_it)
        if may_not_move or zones & energized:
            yield f"block: against the {kind} of {device or 'the area'}"


def _normally_fed(network: Network, device: str | None) -> set[int]:
    normal = Plant(network)
    if device is None:
        return normal.zones
    edges = [tuple(edge) for *edge, name in normal.graph.edges(keys=True, data="device") if name == device]
    return normal.zones - nx.node_connected_component(nx.restricted_view(normal.graph, [], edges), "supply")
