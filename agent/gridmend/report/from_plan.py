"""A record of what a plan predicts."""

from dataclasses import replace

import numpy as np

from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.planning.plan import Plan, Situation
from gridmend.planning.verify.verification import Verifier
from gridmend.report.clock import Clock
from gridmend.report.record import GridFigures, OrderLine, Planned, Restoration, TimedFigures, faults_in
from gridmend.report.timeline import settled_s

SAMPLES = 60


def plan_record(power_flow: PowerFlow, plan: Plan, forecast: Forecast | None) -> Restoration:
    """The plan has a power flow after each step. More are solved here, to follow cold load between them."""
    network, predictions = power_flow.network, plan.verdict.predictions
    entries = tuple(map(OrderLine, plan.steps, plan.purposes, map(GridFigures.of, predictions)))
    entries = tuple(replace(entry, warnings=plan.warnings) if entry.by_agent else entry for entry in entries)
    normal = replace(GridState.normal(network), forecast=forecast)
    faults, clock = faults_in(network, entries), Clock(forecast.clock if forecast else None)
    record = Restoration("predicted", normal, entries, (), faults, (Planned.of(0.0, plan),), clock=clock)
    at_steps = [(entry.step.at_s, count) for count, entry in enumerate(entries, 1)]
    times = np.linspace(record.begin_s, settled_s(record), SAMPLES)[1:].round().tolist()
    between = {(at_s, record.steps_until(at_s)) for at_s in times} - set(at_steps)
    verifier, situation = Verifier(power_flow), Situation(record.start)
    samples, moment = [], verifier.begin(situation)
    for at_s, count in sorted([*at_steps, *between]):
        state = record.states[count].at(at_s)
        moment = replace(moment, state=state, flow=power_flow.solve(state, start=moment.flow.controls))
        prediction = verifier.verdict((), moment).settled if (at_s, count) in between else predictions[count - 1]
        samples.append(TimedFigures(at_s, count, GridFigures.of(prediction)))
    return replace(record, samples=tuple(samples))
