"""What a study writes: a row for each plan, and a page of the weak sections and the limits that cost most."""

from pathlib import Path
from typing import Any

from gridmend.display.drawing.diagram import drawn_as, geometry
from gridmend.display.pages import write_page
from gridmend.display.spreadsheet import write_csv
from gridmend.grid.network import Network
from gridmend.study.levels import Level, levels, rank_limits
from gridmend.study.trials import TrialResult

COLUMNS = (
    *("fault", "second_fault", "load", "outage_s", "status", "lost_kw", "restored_kw", "out_kw", "reachable_kw"),
    *("blinked_kw", "operations", "commands", "restore_s", "plan_s", "gap", "limit", "limit_element", "limit_kw"),
    *("note", "at", "holds_until", "holds_limit"),
    *("lost_customers", "restored_customers", "out_customers", "blinked_customers", "limit_customers"),
    *("priority_loads", "warnings"),
)
MOST_PAIRS = 20_000  # on the page, over all levels; the CSV has them all
_LIMIT_WORDS = {"kw": "kW rating", "kvar": "kvar rating"}
_STATUS_WORDS = {"deadline": "Planning ran out of time.", "unverified": "The plan breaks a rule."}


def write_results(folder: Path, network: Network, outcomes: list[TrialResult], missing: int = 0) -> Path:
    """`missing` counts the trials that an interruption left undone."""
    write_csv(folder / "study.csv", COLUMNS, (_row(network, outcome) for outcome in outcomes))
    every_level = levels(outcomes)
    most_pairs = MOST_PAIRS // (len(every_level) or 1)
    return write_page(
        folder / "study.html",
        "study",
        data={"grid": geometry(network), "levels": [_listed(network, level, most_pairs) for level in every_level]},
        case=network.case,
        network=network,
        levels=every_level,
        causes=sorted({cause for outcome in outcomes for cause in _causes(outcome)}),
        most_pairs=most_pairs,
        plans=len(outcomes),
        missing=missing,
        uncounted=sum(outcome.lost_customers is None and outcome.status != "error" for outcome in outcomes),
    )


def _row(network: Network, outcome: TrialResult) -> dict[str, object]:
    names = [network.sections[section].name for section in outcome.trial.sections]
    (kind, element), cost = max(outcome.limits.items(), key=lambda item: item[1].kw, default=(("", ""), None))
    figures = {column: getattr(outcome, column) for column in COLUMNS if hasattr(outcome, column)}
    return {
        **(figures if outcome.status != "error" else {"status": "error"}),
        **dict(zip(("fault", "second_fault"), names, strict=False)),
        "load": outcome.trial.load,
        "outage_s": outcome.trial.outage_s,
        "at": outcome.trial.at,
        "limit": kind,
        "limit_element": element,
        "limit_kw": cost and cost.kw,
        "limit_customers": cost and cost.customers,
        "note": " ".join(_reasons(outcome)),
        "priority_loads": " ".join(name for part in outcome.unserved for name in part.priority_loads),
        "warnings": " ".join(outcome.warnings),
    }


def _reasons(outcome: TrialResult) -> list[str]:
    return [text for text in (outcome.note, *(part.text for part in outcome.unserved)) if text]


def _causes(outcome: TrialResult) -> list[str]:
    """The words that the page filters by."""
    return [part.cause for part in outcome.unserved] + [outcome.status] * (outcome.status != "planned")


def _listed(network: Network, level: Level, most_pairs: int) -> dict[str, Any]:
    """The limits are those of single faults by their cost, and then any other that a listed pair names."""
    pairs, of_singles = level.pairs[:most_pairs], rank_limits(level.planned)
    named = {(limit.kind, limit.element) for limit in of_singles}
    of_pairs = [limit for limit in rank_limits(pairs) if (limit.kind, limit.element) not in named]
    return {
        "singles": [_fault(rank, outcome) for rank, outcome in enumerate(level.singles, 1)],
        "pairs": [_fault(rank, outcome) for rank, outcome in enumerate(pairs, 1)],
        "limits": [
            {
                "rank": rank,
                "code": f"L{rank}",
                "kind": _LIMIT_WORDS.get(limit.kind, limit.kind),
                "element": limit.element,
                "place": drawn_as(network, limit.element),
                "cost": limit.cost if rank <= len(of_singles) else None,
                "faults": limit.faults if rank <= len(of_singles) else None,
                "worst": {"sections": limit.worst.trial.sections},
            }
            for rank, limit in enumerate([*of_singles, *of_pairs], 1)
        ],
    }


def _fault(rank: int, outcome: TrialResult) -> dict[str, Any]:
    doubts = [_STATUS_WORDS[outcome.status]] if outcome.status in _STATUS_WORDS else []
    is_known = outcome.status != "error"
    return {
        "rank": rank if outcome.has_plan else None,
        "sections": outcome.trial.sections,
        **({"lost": outcome.lost, "restored": outcome.restored, "out": outcome.out} if is_known else {}),
        "operations": outcome.operations if outcome.has_plan else None,
        "why": [*doubts, *_reasons(outcome), *outcome.warnings],
        "causes": _causes(outcome),
    }
