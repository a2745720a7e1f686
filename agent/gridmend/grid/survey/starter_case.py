"""A first case file for a model. All that is guessed is commented out, so the case means just what the model does."""

import glob
import json
import textwrap
from collections.abc import Iterable, Iterator

import networkx as nx

from gridmend.errors import some
from gridmend.grid.flow import Flow
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.survey.doubts import default_ratings, likely_switches, likely_ties, unprotected_sections
from gridmend.grid.survey.summary import already_exceeded, survey
from gridmend.grid.topology import DISTRIBUTION_KV, feeder_heads

MOST_LISTED = 40
_WIDTH = 116


def starter_case(normal: Flow, model: str) -> str:
    """`model` is the master file's path from the case's folder."""
    network, found = normal.network, survey(normal)
    counts = ", ".join(f"{name.replace('_', ' ')} {count:,}" for name, count in found.counts.items() if count)
    doubts = [*found.warnings, *(f"Never checked: {text}" for text in found.unchecked)]
    lines = [
        *_remark("A Gridmend case. Each setting behind one # is a default or a guess: check it, then take the # away."),
        *_remark(f"Found: {found.load_kw:,.0f} kW of load; {counts}."),
        *(line for warning in doubts for line in _remark(warning)),
        *("", "[feeder]", f"model = {_quoted(model)}"),
        *("", "[switches]", *_switches(network)),
        *("", "[protection]", *_protection(network)),
        *("", "[limits]", *_limits(normal)),
        *("", "[limits.ratings]", *_ratings(normal)),
        *(
            "",
            "[cold_load]",
            *_remark("Demand at pickup after a long outage, as a multiple of normal."),
            "# peak = 2.0",
        ),
    ]
    return "\n".join(lines) + "\n"


def _switches(network: Network) -> Iterator[str]:
    ties = [name for name in network.operable if name not in network.normally_closed]
    yield from _remark(f"Ties that the model has: {some(ties, MOST_LISTED) or 'none'}.")
    breakers, named = _likely_breakers(network), likely_switches(network)
    if breakers or named:
        yield from _remark("Likely switches, which the model does not mark as such.")
        reasons = dict.fromkeys(named, "by its name") | dict.fromkeys(breakers, "a breaker, as it starts a feeder")
        yield from _list("include", reasons)
    if opened := likely_ties(network):
        yield from _remark("Likely ties: the model leaves them open or disabled, and does not mark them as switches.")
        yield from _list("open", dict.fromkeys(opened, ""))
    yield from _remark("Name each switch that has no remote control.")
    yield "# locked = []"


def _protection(network: Network) -> Iterator[str]:
    yield from _remark("By default every switch can trip. A relay, recloser or fuse of the model always can.")
    poles = [pole for name in feeder_heads(network) for pole in network.pole_names(name)]
    if heads := [*_likely_breakers(network), *poles]:
        yield from _remark("Likely breakers: each is the first switch on the way to some load. Add the reclosers.")
        yield from _list("devices", dict.fromkeys(heads, ""), most=len(heads))


def _limits(normal: Flow) -> Iterator[str]:
    limits = normal.network.case.limits
    yield from (f"# v_min = {limits.v_min}", f"# v_max = {limits.v_max}")
    exceeded = {
        one.element if one.kind == "loading" else f"Bus.{one.element.rpartition('.')[0]}": str(one)
        for one in already_exceeded(normal)
    }
    if exceeded:
        yield from _remark("Limits already exceeded. No plan makes them worse, which can keep load out, unless waived.")
        yield from _list("ignore", exceeded)
    else:
        yield from _remark("No limit is exceeded in the normal state.")


def _ratings(normal: Flow) -> Iterator[str]:
    unrated = default_ratings(normal)
    if not unrated:
        yield from _remark("The model rates every branch itself.")
        return
    yield from _remark(
        f"{len(unrated):,} branches have only OpenDSS's default rating. Give their amps, by name or pattern."
    )
    for name, loading in list(unrated.items())[:MOST_LISTED]:
        amps = normal.network.branches[name].rating_a[0]
        yield f"# {_quoted(glob.escape(name))} = {amps:.0f}  # normally at {loading:.0%}"


def _likely_breakers(network: Network) -> list[str]:
    """Where load has no protection: the first line at distribution voltage on each way to it from a substation."""
    exposed = set(unprotected_sections(GridState.normal(network)))
    graph = nx.Graph()
    for branch in (network.branches[name] for section in exposed for name in network.sections[section].branches):
        nx.add_star(graph, branch.buses, name=branch.name)
    graph.add_edges_from(((-1, source.bus) for source in network.sources.values()), name="")
    first: dict[int, str] = {}
    for near, far in nx.bfs_edges(graph, -1):
        name = graph.edges[near, far]["name"]
        is_a_start = name.startswith("Line.") and network.bus_kv[far] <= DISTRIBUTION_KV
        first[far] = first.get(near) or (name if is_a_start else "")
    return list(dict.fromkeys(first[load.bus] for load in network.loads if first.get(load.bus)))


def _list(key: str, reasons: dict[str, str], most: int = MOST_LISTED) -> Iterator[str]:
    yield f"# {key} = ["
    for name, why in list(reasons.items())[:most]:
        yield f"#     {_quoted(glob.escape(name))}," + f"  # {_plain(why)}" * bool(why)
    yield "# ]" + f"  # and {len(reasons) - most:,} more" * (len(reasons) > most)


def _remark(text: str) -> Iterable[str]:
    return textwrap.wrap(_plain(text), _WIDTH, initial_indent="## ", subsequent_indent="##   ", break_on_hyphens=False)


def _plain(text: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in text)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
