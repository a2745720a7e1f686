"""The regulators and switched capacitors inside one engine: where they stand, and whether they act by themselves."""

from gridmend.grid.flow import Controls
from gridmend.grid.network import Mask, Network, short_name
from gridmend.grid.opendss.engine import Engine
from gridmend.grid.state import GridState


class LocalControls:
    def __init__(self, engine: Engine, network: Network) -> None:
        self._engine, self._network = engine, network
        self._idle: set[str] = set()  # the controls that are disabled
        self._normal_steps = {name: self._steps(name) for name in network.capacitors}
        self.reversed = frozenset[str]()  # the engine does not tell, so it is followed from the flows

    def restore(self, controls: Controls) -> None:
        if turned := self.reversed ^ controls.reversed:
            self._turn_round(turned)
        for name, tap in controls.taps.items():
            self._set_tap(name, tap)
        for name, closed in controls.capacitors.items():
            steps = controls.steps.get(name, 0)
            self._set_steps(name, steps if closed and steps else closed)

    def show(self, state: GridState, before: GridState, live: Mask) -> None:
        """Apply a state's overrides. A control acts while its nodes are `live` and no command overrides it."""
        network = self._network
        for name, tap in state.held.items():
            self._set_tap(name, tap)
        for name, closed in state.forced.items():
            self._set_steps(name, closed)
        for name in before.forced.keys() - state.forced.keys():
            if not network.capacitors[name].controls:
                self._set_steps(name, self._normal_steps[name])
        for name, regulator in network.regulators.items():
            self._enable(name, name not in state.held and all(live[node] for node in regulator.nodes))
        for name, bank in network.capacitors.items():
            for control in bank.controls:
                self._enable(control, name not in state.forced and all(live[node] for node in bank.nodes))

    def read(self, solved: Mask) -> tuple[Controls, frozenset[str]]:
        """After a solve of these nodes: where the controls stand, and which regulators the flow would reverse."""
        engine, taps, would_reverse = self._engine, {}, set(self.reversed)
        for name, regulator in self._network.regulators.items():
            engine.RegControls.Name(short_name(name))
            taps[name] = engine.RegControls.TapNumber()
            if regulator.reverse_target_pu is not None and solved[regulator.nodes[0]]:
                threshold_kw, winding = float(engine.Properties.Value("revThreshold")), engine.RegControls.Winding()
                engine.Circuit.SetActiveElement(regulator.transformer)
                forward_kw = -engine.CktElement.TotalPowers()[2 * winding - 2]
                if abs(forward_kw) > threshold_kw:
                    (would_reverse.discard if forward_kw > 0 else would_reverse.add)(name)
        self.reversed = frozenset(would_reverse - self._idle | self.reversed & self._idle)
        steps = {name: self._steps(name) for name in self._network.capacitors}
        closed = {name: count > 0 for name, count in steps.items()}
        return Controls(taps, closed, self.reversed, steps), frozenset(would_reverse)

    def discharge(self) -> None:
        """A control is slow to close a bank that it has opened. Time stands still here, so it would be for ever."""
        engine, element = self._engine, self._engine.CktElement
        for name, bank in self._network.capacitors.items():
            for control in bank.controls:
                engine.Circuit.SetActiveElement(name)
                was_open = element.IsOpen(1, 0)
                engine.CapControls.Name(short_name(control))
                engine.CapControls.Reset()
                engine.Circuit.SetActiveElement(name)
                (element.Open if was_open else element.Close)(1, 0)

    def act_once(self) -> None:
        """Let each enabled control look at the last solution, and act at once."""
        self._engine.Solution.SampleControlDevices()
        self._engine.CtrlQueue.DoAllQueue()

    def _enable(self, name: str, enabled: bool) -> None:
        if enabled == (name in self._idle):
            self._engine.Circuit.SetActiveElement(name)
            self._engine.CktElement.Enabled(enabled)
            self._idle ^= {name}

    def _set_tap(self, regulator: str, tap: int) -> None:
        """At the transformer if it can: setting it at the control makes the engine list all its buses again."""
        control, winding, unit = (
            self._engine.RegControls,
            self._engine.Transformers,
            self._network.regulators[regulator],
        )
        control.Name(short_name(regulator))
        if control.TapNumber() == tap:
            return
        if unit.transformer.startswith("Transformer."):
            number = control.TapWinding()
            winding.Name(short_name(unit.transformer))
            winding.Wdg(number)
            middle = (winding.MinTap() + winding.MaxTap()) / 2
            winding.Tap(middle + tap * unit.step_pu)
        else:
            control.TapNumber(tap)

    def _steps(self, capacitor: str) -> int:
        self._engine.Capacitors.Name(short_name(capacitor))
        return 0 if self._engine.CktElement.IsOpen(1, 0) else int(sum(self._engine.Capacitors.States()))

    def _set_steps(self, capacitor: str, steps: int | bool) -> None:
        """True is all of them. They are added one by one, as a control does, to keep its count of them right."""
        bank, element, now = self._engine.Capacitors, self._engine.CktElement, self._steps(capacitor)
        steps = bank.NumSteps() if steps is True else int(steps)
        if steps != now:
            for _ in range(bank.NumSteps()):
                bank.SubtractStep()
            for _ in range(steps):
                bank.AddStep()
            (element.Close if steps else element.Open)(1, 0)

    def _turn_round(self, regulators: frozenset[str]) -> None:
        """The engine has no setter for a regulator's direction, but a threshold that any flow passes flips it."""
        engine, thresholds = self._engine, {}
        for name in self._network.regulators:
            self._enable(name, name in regulators)
        for name in regulators:
            engine.Circuit.SetActiveElement(name)
            thresholds[name] = engine.Properties.Value("revThreshold")
            engine.Properties.Value("revThreshold", "-1e9")
        self.act_once()
        for name, threshold in thresholds.items():
            engine.Circuit.SetActiveElement(name)
            engine.Properties.Value("revThreshold", threshold)
        self.reversed ^= regulators
