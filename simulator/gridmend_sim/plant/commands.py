"""The field's end of a command: whether to obey it, when the device moves, and what to answer."""

from collections import Counter
from dataclasses import dataclass, field, replace

from gridmend.bus.messages.field import Command, Outcome, Refusal
from gridmend.grid.steps import Step
from gridmend_sim.plant.equipment import Equipment
from gridmend_sim.plant.failures import Failures
from gridmend_sim.scenario import Devices

REMEMBERED_IDS = 4096
ROUNDING_S = 1e-7


@dataclass(frozen=True)
class CommandAnswer:
    command_id: str
    device: str
    outcome: Outcome
    refusal: Refusal | None = None
    text: str = ""


@dataclass(frozen=True)
class Travel:
    """A command under way. Its step has the time at which the device would arrive."""

    step: Step
    command_id: str
    sent_s: float


@dataclass
class Ledger:
    """All that the field remembers of commands."""

    fence: int = 0
    holder: str | None = None
    answers: dict[str, CommandAnswer] = field(default_factory=dict)
    moves: list[Travel] = field(default_factory=list)
    last_moved_s: float | None = None
    last_sent_s: float = 0.0
    last_to_a_bank: tuple[str, list[str]] = ("", [])  # who sent what and when, and the ID for each pole
    counts: Counter[str] = field(default_factory=Counter)


class Commands:
    """It checks what a remote terminal would, and no rule of safe switching: an unsafe command must show in the log."""

    def __init__(
        self, equipment: Equipment, devices: Devices, failures: Failures, ledger: Ledger, session: str
    ) -> None:
        self.ledger = ledger
        self._equipment, self._network = equipment, equipment.network
        self._devices, self._failures, self._session = devices, failures, session

    @property
    def due_s(self) -> float | None:
        return min(map(self._arrival_s, self.ledger.moves), default=None)

    @property
    def moving(self) -> set[str]:
        return {move.step.device for move in self.ledger.moves}

    def claim(self, fence: int, session: str) -> bool:
        """Whether the field obeys this sender. Token 0 is no claim, and is obeyed only until somebody makes one."""
        ledger = self.ledger
        if fence > ledger.fence:
            ledger.fence, ledger.holder = fence, session
        return fence == ledger.fence and ledger.holder in (None, session)

    def receive(self, now_s: float, command: Command) -> CommandAnswer | None:
        """Start a move, unless there is a reason not to. The answer is None if the command never reaches the device."""
        ledger, device = self.ledger, self._network.find(command.device)
        ledger.counts["received"] += 1
        if earlier := ledger.answers.get(command.command_id):
            ledger.counts["repeated"] += 1
            return earlier
        if device in self._failures.devices(now_s, "offline"):
            ledger.counts["lost"] += 1
            return None
        if device in self._network.banks and (first := self._answer_for_the_bank(device, command)):
            return self._remember(replace(first, command_id=command.command_id))
        if refusal := self._refusal(now_s, command, device):
            ledger.counts[refusal[0]] += 1
            return self._remember(CommandAnswer(command.command_id, device or command.device, "refused", *refusal))
        assert device is not None
        if device not in self._failures.devices(now_s, "stuck"):
            travel_s = self._travel_s(device, command) + self._failures.delay_s(now_s, device)
            step = Step(now_s + travel_s, command.action, device, command.value)
            ledger.moves.append(Travel(step, command.command_id, command.time_s))
        return self._remember(CommandAnswer(command.command_id, device, "accepted"))

    def finish_next(self, now_s: float) -> list[CommandAnswer]:
        """Complete the move that is due first. A bank answers for each pole that had a command."""
        answer, (_, ids) = self._finish_next(now_s), self.ledger.last_to_a_bank
        others = ids[1:] if ids[:1] == [answer.command_id] else []
        return [answer, *(self._remember(replace(answer, command_id=other)) for other in others)]

    def _answer_for_the_bank(self, bank: str, command: Command) -> CommandAnswer | None:
        """A command to any pole moves them all, so those that were sent with it share its answer."""
        ledger, sending = self.ledger, repr((command.session, command.time_s, bank, command.action))
        last, ids = ledger.last_to_a_bank
        is_later_pole = sending == last and len(ids) < len(self._network.banks[bank])
        ledger.last_to_a_bank = sending, [*(ids if is_later_pole else ()), command.command_id]
        return ledger.answers.get(ids[0]) if is_later_pole else None

    def _finish_next(self, now_s: float) -> CommandAnswer:
        ledger = self.ledger
        move = min(ledger.moves, key=self._arrival_s)
        ledger.moves.remove(move)
        step = Step(now_s, move.step.action, move.step.device, move.step.value)
        if step.action == "start" and step.device in self._failures.devices(now_s, "no_start"):
            ledger.counts["failed"] += 1
            return self._remember(CommandAnswer(move.command_id, step.device, "failed", text="The unit did not start."))
        ledger.counts["done"] += 1
        ledger.last_moved_s, ledger.last_sent_s = now_s, move.sent_s
        self._equipment.operate(step, "agent", move.command_id)
        return self._remember(CommandAnswer(move.command_id, step.device, "done"))

    def _refusal(self, now_s: float, command: Command, device: str | None) -> tuple[Refusal, str] | None:
        latches = self._equipment.latches
        if command.field_session not in (None, self._session):
            return "restarted", "The field has restarted since the command was made."
        if now_s > command.expires_s:
            return "expired", f"It arrived {now_s - command.expires_s:.3f} s after its expiry."
        if not self.claim(command.fence, command.session):
            return "fenced", f"Another agent holds token {self.ledger.fence}."
        if device is None or not self._can_do(device, command):
            return "invalid", "There is no such device, or it has no such action, tap or setting group."
        if device in latches.local or device in self._failures.devices(now_s, "local"):
            return "local", "The device is in local control."
        if device in self.moving or device in latches.reclosing:
            return "busy", "The device is moving or reclosing."
        return None

    def _can_do(self, device: str, command: Command) -> bool:
        network = self._network
        if regulator := network.regulators.get(device):
            lowest, highest = regulator.taps
            return command.action == "release" or (command.value is not None and lowest <= command.value <= highest)
        if relay := network.relays.get(device):
            return command.action == "release" or 1 <= (command.value or 0) <= len(relay.groups)
        if device in network.generators:
            return command.action in ("start", "stop")
        if device in network.capacitors:
            return command.action in ("open", "close", "release")
        return command.action in ("open", "close") and (network.is_operable(device) or device in network.load_switches)

    def _travel_s(self, device: str, command: Command) -> float:
        if command.action == "start":
            return self._devices.start_s
        return (
            self._devices.travel_s if device in self._network.switches or device in self._network.load_switches else 0
        )

    def _arrival_s(self, move: Travel) -> float:
        """Jitter and unequal travel times never bring two moves closer than the sender put them, up to `operate_s`."""
        ledger = self.ledger
        if ledger.last_moved_s is None:
            return move.step.at_s
        gap_s = min(self._network.case.switches.operate_s, abs(move.sent_s - ledger.last_sent_s))
        earliest_s = ledger.last_moved_s + gap_s
        return earliest_s if earliest_s > move.step.at_s + ROUNDING_S else move.step.at_s

    def _remember(self, answer: CommandAnswer) -> CommandAnswer:
        answers = self.ledger.answers
        answers[answer.command_id] = answer
        if len(answers) > REMEMBERED_IDS:
            del answers[next(iter(answers))]
        return answer
