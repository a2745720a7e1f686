"""Load restored, as the referee counts it: `python -m benchmarks.quality [paper cold large efforts utility]`."""

import argparse
import csv
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import gridmend
from benchmarks.baseline import CASES, FOLDER, SCENARIOS, isolate
from gridmend.grid.opendss.power_flow import PowerFlow
from tests.support import referee_apart

OPERATION_KW = 50
LARGE_KW = 4000  # an outage of `ieee9500` that is listed by itself
# From Tables I and II of Poudel and Dubey: kW restored, the switches opened, and how many ties and generators.
PUBLISHED = [
    (2973.5, "d_sw_220_254 b_sw_136_245 c_sw_195_256", 4, 0),
    (3985.2, "c_sw_220_77 b_sw_177_240 b_sw_195_256 c_sw_208_251 d_sw_220_254", 6, 0),
    (4855.9, "c_sw_195_256", 3, 0),
    (3627.56, "d_sw_220_254 d_sw_220_77 b_sw_136_245 c_sw_220_254 c_sw_195_256", 4, 2),
    (4366.95, "a_sw_219_74 b_sw_222_75 b_sw_164_249 b_sw_219_74", 4, 1),
    (6089.04, "c_sw_223_261 d_sw_220_254", 3, 1),
]


def judged(case: Path, plan: gridmend.Plan) -> dict[str, Any]:
    verdict = referee_apart(case, plan.steps)
    if not verdict["ok"]:
        raise SystemExit(f"{case}: the referee refuses the plan for {plan.steps[0].device}: {verdict['broken']}")
    return verdict


def plans_for(grid: gridmend.Grid, faults: Iterable[str], **options: float) -> dict[str, gridmend.Plan]:
    """A fault with no switch between it and its source is left out."""
    plans = {}
    for fault in faults:
        with suppress(gridmend.InputError):
            plans[fault] = grid.plan(fault, **options)
    return plans


def blinked_kw(case: Path, faults: tuple[str, ...], opened: str) -> float:
    """The healthy load that opening these switches drops, each of which must then be transferred."""
    state = isolate(PowerFlow.load(case).network, faults)
    after = state.moved(True, closed=state.closed - {f"Line.{name}" for name in opened.split()})
    return float(state.network.load_kw[state.served & ~after.served].sum())


def paper() -> None:
    print(f"| Case | Scenario | Paper | Gridmend | At {OPERATION_KW} kW an operation |\n|" + " --- |" * 5)
    for (name, scenario), (kw, opened, ties, generators) in zip(CASES, PUBLISHED, strict=True):
        case, faults = FOLDER / name, SCENARIOS[scenario]
        cells = [f"{kw:,.1f} / {len(opened.split()) + ties + generators} / {blinked_kw(case, faults, opened):,.0f}"]
        for price in (0, OPERATION_KW):
            plan = gridmend.load_case(case).plan(faults, operation_kw=price)
            verdict = judged(case, plan)
            cells.append(f"{verdict['restored_kw']:,.1f} / {plan.operations} / {verdict['blinked_kw']:,.0f}")
        print(f"| {name} | {scenario} | {' | '.join(cells)} |", flush=True)


def cold() -> None:
    """A blind plan is the one for the same case without cold load, carried out with it."""
    print(
        "| Case | Scenario | kW | Minutes | Load-switch commands | Blind: loading | Blind: lowest pu |\n|"
        + " --- |" * 7
    )
    for name, scenario in CASES:
        case, faults = FOLDER / name.replace(".toml", "_cold.toml"), SCENARIOS[scenario]
        verdict = judged(case, gridmend.load_case(case).plan(faults, outage_s=1800))
        blind = referee_apart(case, gridmend.load_case(FOLDER / name).plan(faults, outage_s=1800).steps)
        print(
            f"| {case.name} | {scenario} | {verdict['restored_kw']:,.1f} | {(verdict['last_step_s'] - 1800) / 60:.0f} "
            f"| {verdict['commands'].get('loadswitch', 0)} | {blind['max_loading']:.0%} | {blind['v_min']:.3f} |",
            flush=True,
        )


def large(efforts: tuple[float, ...] = (1,)) -> None:
    case = FOLDER.parent / "ieee9500" / "case.toml"
    with case.with_name("floors.csv").open() as file:
        floors = {row["fault"]: float(row["floor_kw"]) for row in csv.DictReader(file)}
    grid = gridmend.load_case(case)
    for effort in efforts:
        plans = plans_for(grid, grid.sections, effort=effort, deadline_s=600)
        plans = {fault: plan for fault, plan in plans.items() if plan.reachable_kw > 0}
        restored = {fault: judged(case, plan)["restored_kw"] for fault, plan in plans.items()}
        reachable = sum(plan.reachable_kw for plan in plans.values())
        operations = sum(plan.operations for plan in plans.values())
        print(f"ieee9500 at an effort of {effort}, {len(plans)} faults: {sum(restored.values()):,.0f} kW", end=" ")
        print(f"of {reachable:,.0f}, in {operations} operations")
        for fault, plan in plans.items():
            if plan.reachable_kw > LARGE_KW or plan.gap:
                print(f"| `{fault}` | {restored[fault]:,.0f} | {plan.reachable_kw:,.0f} | {plan.operations} |")
    under = [fault for fault, floor_kw in floors.items() if grid.plan(fault).restored_kw < floor_kw - 0.011]
    print(f"Of {len(floors)} faults, under what simple rules restore: {', '.join(under) or 'none'}", flush=True)


def utility() -> None:
    case = FOLDER / "utility.toml"
    grid = gridmend.load_case(case)
    plans = list(plans_for(grid, grid.sections).values())
    restored = sum(judged(case, plan)["restored_kw"] for plan in plans)
    print(f"utility.toml, {len(plans)} faults: {restored:,.0f} kW; reachable {sum(p.reachable_kw for p in plans):,.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parts = {"paper": paper, "cold": cold, "large": large, "efforts": lambda: large((0.2, 6)), "utility": utility}
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
