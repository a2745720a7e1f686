"""The rating of a generator that forms an island."""

from gridmend.planning.limits.snapshot import Snapshot
from gridmend.planning.linear.rows import LinearLimit

SIDES = (("kw", 1), ("kvar", 1), ("kvar", -1), ("reverse power", 1))  # the kind and sign of each of its rows


def generator_limit(at: Snapshot, name: str, kind: str, sign: int) -> LinearLimit:
    """The paper's DG limit (14): Σφ P ≤ P_max and ±Σφ Q ≤ Q_max. And it absorbs no real power: Σφ P ≥ 0."""
    unit = at.network.generators[name]
    weight = {"kw": 1, "kvar": -1j * sign, "reverse power": -1}[kind] / unit.kw
    bound = {"kw": 1, "kvar": unit.kvar / unit.kw, "reverse power": 0}[kind]
    zone, no_lines = int(at.network.node_zone[unit.nodes[0]]), at.linear.sensitivity()
    limit = LinearLimit((name, weight), no_lines, source=name, source_weight=weight, zone=zone, via=(name,))
    supplied = (weight * at.flow.supplied_kva.get(name, 0j)).real
    return at.fit(limit, at.effects(no_lines, name, weight), bound - supplied)
