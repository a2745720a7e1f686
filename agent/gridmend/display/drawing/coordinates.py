"""The model's own bus coordinates, made fit to draw."""

import networkx as nx
import numpy as np

from gridmend.grid.network import Floats, Mask, Network

ENOUGH = 0.5  # the share of primary buses that must have coordinates
STRAY = 20  # how many times the grid's size away a coordinate is taken for a mistake
SMOOTHING_ROUNDS = 200


def model_coordinates(network: Network, secondary: frozenset[int]) -> Floats | None:
    """A place for every bus, with Y running down the page. None if the model gives too few."""
    xy = network.bus_xy.copy()
    known = _believable(xy)
    primary = [bus for bus in range(len(xy)) if bus not in secondary]
    if known[primary].mean() < ENOUGH or len(np.unique(xy[known], axis=0)) < max(2, len(primary) / 10):
        return None
    xy[~known] = np.nan
    return _filled(network, _projected(xy) * [1, -1], known, secondary)


def _believable(xy: Floats) -> Mask:
    """Exports put the buses that they cannot place at the origin, which may be a continent away."""
    known = np.isfinite(xy).all(axis=1)
    placed = known & xy.any(axis=1)
    if placed.any():
        low, middle, high = np.percentile(xy[placed], [10, 50, 90], axis=0)
        if size := np.abs(high - low).max():
            known &= np.abs(np.nan_to_num(xy) - middle).max(axis=1) <= STRAY * size
    return np.asarray(known)


def _projected(xy: Floats) -> Floats:
    """Degrees show as a small patch far from the origin. A degree of longitude shrinks with the latitude."""
    middle, size = np.nanmean(xy, axis=0), (np.nanmax(xy, axis=0) - np.nanmin(xy, axis=0)).max()
    if size > 3 or np.abs(middle).max() > 180 or np.abs(middle).min() > 90 or np.abs(middle).max() < 3 * size:
        return xy
    if abs(middle[1]) > 90:  # written as latitude, longitude
        xy, middle = xy[:, ::-1], middle[::-1]
    return np.asarray(xy * [np.cos(np.radians(middle[1])), 1])


def _filled(network: Network, xy: Floats, known: Mask, secondary: frozenset[int]) -> Floats:
    """A bus without coordinates lies between its neighbours that have them. A lateral without any fans outward."""
    if known.all():
        return xy
    graph = nx.empty_graph(len(xy))
    graph.add_edges_from((branch.buses[0], far) for branch in network.branches.values() for far in branch.buses[1:])
    size = float((np.nanmax(xy, axis=0) - np.nanmin(xy, axis=0)).max())
    graph.add_edges_from((-1, bus) for bus in np.flatnonzero(known).tolist())
    outward = [(near, far) for near, far in nx.bfs_edges(graph, -1) if near >= 0]
    between = set(nx.k_core(nx.Graph(edge for edge in graph.edges if edge[0] != edge[1]), 2))
    for near, far in outward:
        xy[far] = xy[near]
    links = np.array([(bus, far) for bus in between if bus >= 0 and not known[bus] for far in graph[bus]], dtype=int)
    links = np.array([link for link in links if link[1] in between], dtype=int).reshape(-1, 2)
    moving, slot, degree = np.unique(links[:, 0], return_inverse=True, return_counts=True)
    for _ in range(SMOOTHING_ROUNDS if len(moving) else 0):
        pull = np.stack([np.bincount(slot, xy[links[:, 1], axis]) for axis in (0, 1)], axis=1)
        xy[moving] = (xy[moving] + pull / degree[:, None]) / 2
    heading: dict[int, float] = {}
    for near, far in outward:
        if far not in between:
            turn = list(graph[near]).index(far) - 1
            heading[far] = heading.get(near, 1.0) + 0.7 * turn
            step = 0 if far in secondary else size / 150
            xy[far] = xy[near] + step * np.array([np.cos(heading[far]), np.sin(heading[far])])
    return np.where(np.isnan(xy), np.nanmin(xy, axis=0), xy)  # parts that nothing placed is joined to
