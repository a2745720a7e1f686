"""The transformers with no switch beyond them. Each carries the same load on every path, so no plan can relieve it."""

from collections import defaultdict

import networkx as nx

from gridmend.grid.network import Network
from gridmend.grid.topology import first_of_parts

_SWITCHED = "switched"  # a node that stands for all the switches and sources


def dead_end_transformers(network: Network) -> frozenset[str]:
    """A fuse is no switch here. Load switches count where they can part the load beyond, so that it can be staged."""
    branches = [branch for branch in network.branches.values() if branch.in_service]
    transformers = [branch for branch in branches if branch.name.startswith("Transformer.")]
    operable = set(network.operable)
    solid = (one for one in branches if one.name not in operable and not one.name.startswith("Transformer."))
    island = first_of_parts(len(network.buses), ((one.buses[0], bus) for one in solid for bus in one.buses[1:]))
    graph = nx.Graph((one.name, int(island[bus])) for one in transformers for bus in one.buses)

    switched = {int(island[bus]) for name in operable for bus in network.branches[name].buses}
    switched |= {int(island[unit.bus]) for unit in (*network.sources.values(), *network.generators.values())}
    load_switches: defaultdict[int, set[str | None]] = defaultdict(set)
    for load in network.loads:
        load_switches[int(island[load.bus])].add(load.switch)
    switched |= {part for part, switches in load_switches.items() if len(switches) > 1}
    graph.add_edges_from((_SWITCHED, part) for part in switched)

    # A transformer lies between two switched parts only if it is on a cycle through the node that joins them all.
    between = (part for part in nx.biconnected_components(graph) if _SWITCHED in part)
    return frozenset(one.name for one in transformers).difference(*between)
