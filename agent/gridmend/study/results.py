"""What a study writes: a row for each plan, and a page of the weak sections and the limits that cost most."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridmend.display.drawing.diagram import geometry
from gridmend.display.pages import write_page
from gridmend.display.spreadsheet import write_csv
from gridmend.grid.network import Network
from gridmend.study.trials import TrialResult

COLUMNS = (
    *("fault", "second_fault", "load", "outage_s", "status", "lost_kw", "restored_kw", "out_kw", "reachable_kw"),
    *(
        "blinked_kw",
        "operations",
        "commands",
        "restore_s",
        "plan_s",
        "gap",
        "limit",
        "limit_element",
        "limit_kw",
        "note",
        "at",
        "holds_until",
        "holds_limit",
    ),
)
LISTED = 15  # rows in each of the page's rankings


@dataclass(frozen=True)
class Limit:
    kind: str
    element: str
    kw: float  # kept out, summed over the faults
    faults: int
    worst: TrialResult


def rank_limits(outcomes: list[TrialResult]) -> list[Limit]:
    costs = defaultdict[tuple[str, str], list[tuple[float, TrialResult]]](list)
    for outcome in outcomes:
        for limit, kw in outcome.limits.items():
            costs[limit].append((kw, outcome))
    limits = [
        Limit(kind, element, sum(kw for kw, _ in each), len(each), max(each, key=lambda cost: cost[0])[1])
        for (kind, element), each in costs.items()
    ]
    return sorted(limits, key=lambda limit: -limit.kw)


def write_results(folder: Path, network: Network, outcomes: list[TrialResult], missing: int = 0) -> Path:
    """`missing` counts the trials that an interruption left undone."""
    write_csv(folder / "study.csv", COLUMNS, (_row(network, outcome) for outcome in outcomes))
    by_level = defaultdict[tuple[float, float, str | None], list[TrialResult]](list)
    for outcome in outcomes:
        by_level[outcome.trial.load, outcome.trial.outage_s, outcome.trial.at].append(outcome)
    levels = [_level(*level, each) for level, each in by_level.items()]
    return write_page(
        folder / "study.html",
        "study",
        data={"grid": geometry(network), "levels": [_for_map(level) for level in levels]},
        case=network.case,
        network=network,
        levels=levels,
        plans=len(outcomes),
        missing=missing,
    )


def _row(network: Network, outcome: TrialResult) -> dict[str, object]:
    names = [network.sections[section].name for section in outcome.trial.sections]
    (kind, element), kw = max(outcome.limits.items(), key=lambda item: item[1], default=(("", ""), None))
    figures = {column: getattr(outcome, column) for column in COLUMNS if hasattr(outcome, column)}
    return {
        **(figures if outcome.status != "error" else {"status": "error"}),
        **dict(zip(("fault", "second_fault"), names, strict=False)),
        "load": outcome.trial.load,
        "outage_s": outcome.trial.outage_s,
        "at": outcome.trial.at,
        "limit": kind,
        "limit_element": element,
        "limit_kw": kw,
        "note": " ".join(_reasons(outcome)),
    }


def _reasons(outcome: TrialResult) -> list[str]:
    return [text for text in (outcome.note, *(part.text for part in outcome.unserved)) if text]


def _level(load: float, outage_s: float, at: str | None, outcomes: list[TrialResult]) -> dict[str, Any]:
    """A fault that no switch can clear is listed apart: it would head every ranking and hide the rest."""
    singles = [outcome for outcome in outcomes if len(outcome.trial.sections) == 1]
    cleared = sorted((o for o in outcomes if o.status not in ("cannot clear", "error")), key=lambda o: -o.out_kw)
    planned = [outcome for outcome in cleared if len(outcome.trial.sections) == 1]
    pairs = [outcome for outcome in cleared if len(outcome.trial.sections) > 1]
    return {
        "load": load,
        "outage_s": outage_s,
        "at": at,
        "singles": singles,
        "planned": planned,
        "weakest": [outcome for outcome in planned[:LISTED] if outcome.out_kw > 0],
        "pairs": pairs[:LISTED],
        "pair_count": len(pairs),
        "limits": rank_limits(planned)[:LISTED],
        "apart": [outcome for outcome in singles if outcome.status in ("cannot clear", "error")],
        "doubtful": sum(outcome.status in ("deadline", "unverified") for outcome in outcomes),
        "lost_kw": sum(outcome.lost_kw for outcome in planned),
        "restored_kw": sum(outcome.restored_kw for outcome in planned),
        "faulted_kw": sum(outcome.out_for("faulted") for outcome in planned),
        "no_path_kw": sum(outcome.out_for("no path") for outcome in planned),
    }


def _for_map(level: dict[str, Any]) -> dict[str, Any]:
    figures = ("status", "lost_kw", "restored_kw", "out_kw", "operations")
    return {
        "sections": {
            outcome.trial.sections[0]: {name: getattr(outcome, name) for name in figures} | {"why": _reasons(outcome)}
            for outcome in level["singles"]
        },
        "weakest": [outcome.trial.sections[0] for outcome in level["weakest"]],
        "limits": [limit.element for limit in level["limits"]],
    }
