"""The simulated field, as a state machine with no I/O: messages and the time go in, and messages come out."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, replace
from typing import Any

from gridmend.bus.messages.base import MAX_TEXT_CHARS, Message
from gridmend.bus.messages.field import Claim, Command, Injection, SnapshotRequest, Telemetry
from gridmend.errors import InputError, some
from gridmend.grid.flow import Flow
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.network import Floats
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.pole_banks import by_pole
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import live_sections
from gridmend_sim.memory import dump, recall
from gridmend_sim.plant.commands import REMEMBERED_IDS, Commands
from gridmend_sim.plant.demand import TrueDemand
from gridmend_sim.plant.equipment import Equipment
from gridmend_sim.plant.failures import Failures
from gridmend_sim.plant.latches import LogEntry, RecloserMove, Reclosing
from gridmend_sim.plant.relays import Relays
from gridmend_sim.plant.samples import Sample
from gridmend_sim.plant.solver import Solver
from gridmend_sim.plant.truth import Truth
from gridmend_sim.scada.indications import Indications
from gridmend_sim.scada.meters import Meters
from gridmend_sim.scada.reporting import Reporter
from gridmend_sim.scenario import Event, Scenario, checked_event

OUTPUT_VERSION = 1


class Field:
    """It needs a power flow to itself, in any state. `saved` is what `save` gave before a restart.

    Without a `worker`, a step solves before it returns, so a run can be repeated. With one, which must have a
    single thread, positions go out at once and measurements in the first step after their power flow.
    """

    def __init__(
        self,
        power_flow: PowerFlow,
        scenario: Scenario,
        session: str,
        scan_s: float | None = None,
        saved: dict[str, Any] | None = None,
        worker: Executor | None = None,
    ) -> None:
        network = self.network = power_flow.network
        scenario = self.scenario = scenario.checked(network)
        self.session, self.scan_s = session, scan_s or scenario.telemetry.scan_s
        self.revision = 0  # grows when there is something new to save
        memory = self._memory = recall(saved, network, scenario)
        memory.source_pu = {name: source.v_pu for name, source in network.sources.items()} | memory.source_pu
        self._failures = failures = Failures(scenario.failures)
        normal = replace(GridState.normal(network), forecast=Forecast.of(network, scenario.at, "at"))
        self._equipment = Equipment(
            normal, scenario.protection, Relays(power_flow), failures, memory.latches, self._solve_step
        )
        self._commands = Commands(self._equipment, scenario.devices, failures, memory.ledger, session)
        self._demand = TrueDemand(network, scenario)
        for event in scenario.events[: memory.events_done]:
            if event.action == "load":
                self._demand.step_to(event.device, event.value or 0.0)
        solver = Solver(power_flow, stepwise=scenario.devices.regulators == "stepwise")
        self._truth = Truth(solver, self._demand, memory.source_pu, memory.series, *self._present(), worker)
        self._indications = Indications(self._equipment, failures, scenario.telemetry)
        meters = Meters(network, power_flow.wires, scenario.telemetry, scenario.seed)
        self._reporter = Reporter(
            session,
            scenario.telemetry.delay_s,
            self._indications,
            meters,
            self._truth,
            self._commands,
            failures,
            scenario.at,
        )
        self._report_all(None, loads=True)
        self._opening_snapshot = self._reporter.first_telemetry
        self._next_scan_s = self._scan_after(memory.now_s)

    def step(self, now_s: float, inbox: Sequence[Message] = ()) -> list[Message]:
        """Carry out what is due by now, each thing at its own time, and then act on the messages."""
        now_s = max(now_s, self.now_s)
        self._run_until(now_s)
        for message in inbox:
            self._receive(message)
        scan_is_due = now_s >= self._next_scan_s
        if scan_is_due:
            self._next_scan_s = self._scan_after(now_s)
            self._truth.scan(*self._present())
        if self._collect() or scan_is_due:
            self._reporter.changes(now_s, heartbeat=scan_is_due)
        return self._reporter.take(now_s)

    def happen(self, event: Event) -> None:
        """An event that the scenario could not foresee, at its `at_s` or now. The next step reports it."""
        self._run_until(max(event.at_s, self.now_s))
        self.revision += 1
        self._happen(checked_event(event, self.network, "event"))
        self._report()

    @property
    def opening_snapshot(self) -> Telemetry:
        """Every point, as it is before the first step."""
        return self._opening_snapshot

    @property
    def now_s(self) -> float:
        return self._memory.now_s

    @property
    def wake_s(self) -> float:
        """When it next needs a step: at the latest, the next scan."""
        times = [self._next_scan_s, self._reporter.due_s, *(due_s for due_s, _ in self._agenda())]
        if self.now_s < self.scenario.until_s:
            times.append(self.scenario.until_s)
        return max(self.now_s, min(time_s for time_s in times if time_s is not None))

    @property
    def idle(self) -> bool:
        """Nothing more will happen by itself, but for scans."""
        busy = self._agenda() or self._reporter.has_news or self._truth.behind_a_step
        return not busy and self.now_s >= self.scenario.until_s

    @property
    def state(self) -> GridState:
        return self._equipment.state.at(self.now_s)

    @property
    def flow(self) -> Flow:
        return self._truth.solution.flow

    @property
    def load_scale(self) -> Floats:
        """Each load's true size now, without cold load, as a multiple of the model's."""
        return self._demand.scale(self.now_s) * self.state.load_shape

    @property
    def log(self) -> Sequence[LogEntry]:
        return self._memory.latches.log

    @property
    def momentary(self) -> Sequence[Reclosing]:
        """The interruptions after which a recloser held."""
        return self._memory.latches.momentary

    @property
    def recloser_moves(self) -> Sequence[RecloserMove]:
        """With `protection.shot_s`, each opening and close of a sequence, but for a lockout, which is in the log."""
        return self._memory.latches.recloser_moves

    @property
    def executed(self) -> list[Step]:
        """As it is written, with a step for each pole of a bank."""
        return [step for entry in self.log for step in by_pole(self.network, entry.step)]

    @property
    def samples(self) -> list[Sample]:
        return self._memory.series.samples

    @property
    def latest(self) -> Sample:
        return self._memory.series.latest or self._truth.solution.sample

    def set_source_voltage(self, v_pu: float, source: str | None = None) -> None:
        """Of one source or of all, from the next scan or step on."""
        if not 0.5 <= v_pu <= 1.5:
            raise InputError(f"A source voltage must be from 0.5 to 1.5 pu, not {v_pu}.")
        names = [self.network.device(source)] if source else list(self.network.sources)
        if names[0] not in self.network.sources:
            raise InputError(f"{names[0]} is not a source.")
        self._memory.source_pu |= dict.fromkeys(names, v_pu)

    def summary(self) -> dict[str, Any]:
        state, memory = self.state, self._memory
        live = live_sections(self.network, state.supply)
        return {
            "version": OUTPUT_VERSION,
            "restored_kw": round(state.restored_kw, 3),
            "outage_kw": round(state.outage_kw, 3),
            "restored_customers": state.restored_customers,
            "outage_customers": state.outage_customers,
            "blinked_kw": round(float(self.network.load_kw[state.blinked].sum()), 3),
            "simulated_s": self.now_s,
            "commands": dict(sorted(memory.ledger.counts.items())),
            "live_faults": sorted(name for name in state.faults if state.sections_out_for([name]) & live),
            "limits_exceeded": asdict(memory.series.excess),
        }

    def outputs(self) -> dict[str, dict[str, Any]]:
        """The files of a run, by name. A switching log has no word for a source, so only `history` has those steps."""
        executed = {
            "version": OUTPUT_VERSION,
            "steps": [step.to_dict() for step in self.executed if step.device not in self.network.sources],
            "history": [{key: value for key, value in e.to_dict().items() if key != "command_id"} for e in self.log],
            "momentary": [
                {"at_s": sequence.from_s, "until_s": sequence.until_s, "device": sequence.device}
                for sequence in self.momentary
            ],
        }
        measured = {"version": OUTPUT_VERSION, "samples": [asdict(sample) for sample in self.samples]}
        return {"executed.json": executed, "summary.json": self.summary(), "measured.json": measured}

    def save(self) -> dict[str, Any]:
        return dump(self._memory)

    def _present(self) -> tuple[GridState, int]:
        return self._equipment.physical(self.now_s), len(self.log)

    def _scan_after(self, now_s: float) -> float:
        return (math.floor(now_s / self.scan_s + 1e-6) + 1) * self.scan_s

    def _agenda(self) -> list[tuple[float, Callable[[], None]]]:
        """The next thing of each kind. At one instant they happen in this order."""
        events = self.scenario.events[self._memory.events_done : self._memory.events_done + 1]
        due = [
            (events[0].at_s if events else None, self._run_event),
            (self._equipment.due_s, self._go_on_reclosing),
            (self._commands.due_s, self._finish_move),
            (self._memory.outages.due_s, self._report_outages),
        ]
        return [(due_s, action) for due_s, action in due if due_s is not None]

    def _run_until(self, now_s: float) -> None:
        while due := [item for item in self._agenda() if item[0] <= now_s]:
            due_s, action = min(due, key=lambda item: item[0])
            self._memory.now_s = max(self.now_s, due_s)
            self.revision += 1
            action()
        self._memory.now_s = now_s

    def _run_event(self) -> None:
        """Events at one instant are reported together, as they would arrive in one scan."""
        events, memory = self.scenario.events, self._memory
        at_s = events[memory.events_done].at_s
        while memory.events_done < len(events) and events[memory.events_done].at_s == at_s:
            memory.events_done += 1
            self._happen(events[memory.events_done - 1])
        self._report()

    def _happen(self, event: Event) -> None:
        now_s, equipment, outages, device = self.now_s, self._equipment, self._memory.outages, event.device
        match event.action:
            case "fault":
                is_new = device not in equipment.state.faults
                equipment.fault(now_s, device, event.interruptions if event.temporary else None)
                if is_new and device in equipment.state.faults and device not in equipment.latches.temporary:
                    outages.withdraw(device)
                    if system := self.scenario.outage_system:
                        outages.schedule(self.session, "fault", device, now_s + system.locate_s)
            case "repair":
                equipment.repair(now_s, device)
                if device not in self.network.sources:
                    outages.schedule(self.session, "repair", device, now_s)
            case "trip":
                equipment.trip(now_s, device)
            case "open" | "close":
                equipment.operate(Step(now_s, event.action, device), "operator")
                if event.lockout:
                    equipment.latches.lockouts.add(self.network.whole(device))
            case "local":
                equipment.latches.local.add(device)
            case "remote":
                equipment.latches.local.discard(device)
            case "tag" | "untag":
                equipment.latches.hot_lines[device] = event.action == "tag"
            case "inhibit" | "uninhibit":
                equipment.latches.inhibits[device] = event.action == "inhibit"
            case "load":
                self._demand.step_to(device, event.value or 0.0)
                self._truth.step(*self._present(), excused=False)
            case "voltage":
                self.set_source_voltage(event.value or 0.0, device)
                self._truth.step(*self._present(), excused=False)

    def _go_on_reclosing(self) -> None:
        self._equipment.go_on_reclosing(self.now_s)
        self._report()

    def _finish_move(self) -> None:
        before = len(self.log)
        answer, *for_other_poles = self._commands.finish_next(self.now_s)
        if answer.outcome == "done" and answer.device in self._failures.devices(self.now_s, "silent"):
            self._indications.unreported[answer.device] = before + 1
        self._report()
        for each in (answer, *for_other_poles):
            self._reporter.answer(self.now_s, each)

    def _report_outages(self) -> None:
        for report in self._memory.outages.take_due(self.now_s):
            self._reporter.outage(self.now_s, report)

    def _receive(self, message: Message) -> None:
        match message:
            case SnapshotRequest(devices=()):
                self._refresh()
                self._report_all(message.request_id, message.loads)
            case SnapshotRequest():
                self._refresh()
                known = {name for name in map(self.network.find, message.devices) if name}
                self._reporter.poll(self.now_s, message.request_id, known)
            case Claim():
                self.revision += 1
                self._commands.claim(message.fence, message.session)
                self._reporter.changes(self.now_s, heartbeat=True)
            case Command():
                self._obey(message)
            case Injection():
                self._inject(message)

    def _obey(self, command: Command) -> None:
        ledger = self._memory.ledger
        repeat = command.command_id in ledger.answers
        self.revision += not repeat
        answer = self._commands.receive(self.now_s, command)
        self._run_until(self.now_s)
        if answer and answer is ledger.answers.get(command.command_id):  # or else the move is done and answered
            self._reporter.changes(self.now_s)
            self._reporter.answer(self.now_s, answer, repeat)

    def _inject(self, injection: Injection) -> None:
        seen = self._memory.injections
        if injection.injection_id not in seen:
            self.revision += 1
            try:
                event = Event(at_s=0, action=injection.action, device=injection.device)
                self._happen(self._with_something_to_repair(checked_event(event, self.network, "inject")))
                seen[injection.injection_id] = ""
            except InputError as error:
                seen[injection.injection_id] = str(error).removeprefix("inject: ")[:MAX_TEXT_CHARS]
            self._report()
            self._run_until(self.now_s)
        self._reporter.injection(self.now_s, injection.injection_id, seen[injection.injection_id])
        if len(seen) > REMEMBERED_IDS:
            del seen[next(iter(seen))]

    def _with_something_to_repair(self, event: Event) -> Event:
        """The report of a repair on the wrong line would release its section with the fault still in it."""
        faults, branch = self._equipment.state.faults, self.network.whole(event.device)
        is_damaged = branch in faults or branch in self._equipment.latches.flags.values()  # the second was temporary
        if event.action == "repair" and branch in self.network.branches and not is_damaged:
            others = f" The fault is on {some(sorted(faults))}." * bool(faults)
            raise InputError(f"No fault on this line: {event.device} is sound.{others}")
        return event

    def _solve_step(self, step: Step) -> None:
        """A fault moves nothing, so it needs no power flow. Nor does a repair, unless a fuse may be replaced."""
        is_between_shots = bool(self.scenario.protection.shot_s and self._memory.latches.reclosing)
        if step.device not in self.network.sources and (
            step.action == "fault" or (step.action == "repair" and (is_between_shots or not self.network.fuses))
        ):
            self._truth.note(*self._present())
        else:
            self._truth.step(*self._present(), excused=step.action == "trip")

    def _collect(self) -> bool:
        """Take in finished power flows. A generator or a relay that one of them overloads trips."""
        solved, overload = self._truth.collect(), self.scenario.protection.generator_overload
        if solved and overload and not self._truth.behind_a_step:
            for name in sorted(self.state.started):
                if self.flow.supplied_kva[name].real > overload * self.network.generators[name].kw:
                    self.revision += 1
                    self._equipment.trip(self.now_s, name, by="protection")
            self._truth.collect()
        while solved and not self._truth.behind_a_step:
            if not (switch := self._equipment.relays.tripped_by_load(self.state, self.flow)):
                break
            self.revision += 1
            self._equipment.trip(self.now_s, switch, by="protection")
            self._truth.collect()
        return solved

    def _refresh(self) -> None:
        self._collect()
        self._truth.scan(*self._present())
        self._collect()

    def _report(self) -> None:
        self._refresh()
        self._reporter.changes(self.now_s)

    def _report_all(self, request_id: str | None, loads: bool) -> None:
        self._reporter.snapshot(self.now_s, request_id, loads)
        for report in self._memory.outages.made.values():
            self._reporter.outage(self.now_s, report)
