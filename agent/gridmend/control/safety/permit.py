"""The permit for a close: the five things that must be so, each with what shows it. The journal keeps it.

The interlocks refuse a close for which any of them is not shown, so a permit is written only once those have passed.
"""

from dataclasses import dataclass

from gridmend.control.safety.constraints import Survey
from gridmend.errors import some
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import newly_live


@dataclass(frozen=True)
class Permit:
    outage: dict[str, str]  # for each section that the close energizes, what shows that protection left it dead
    sound: dict[str, str]  # and its evidence
    boundary: dict[str, str]  # for each open switch around those sections, what shows that it is open
    people: str
    voltages: str


def write_permit(step: Step, before: GridState, after: GridState, survey: Survey) -> Permit:
    network, sections = before.network, survey.sections
    energized = sorted(newly_live(network, before.supply, after.supply))
    records = {network.sections[one].name: sections.record_of(one) for one in energized}
    around = sorted({name for one in energized for name in network.sections[one].switches} - after.closed)
    measured = sorted({name for name, _ in survey.points.v_pu} & {step.device, *around})
    normally_dead = "it is dead in the normal state"
    return Permit(
        outage={name: record.cause if record else normally_dead for name, record in records.items()},
        sound={name: record.why if record else normally_dead for name, record in records.items()},
        boundary={name: _why_open(name, survey) for name in around},
        people="nobody holds these sections, and nobody has undone a command to this device",
        voltages=f"they agree at {some(measured)}" if measured else "none is measured there",
    )


def _why_open(switch: str, survey: Survey) -> str:
    if survey.voltages.show_open(switch):
        return "one side is live and the other dead"
    return {
        "moved by the agent": "the agent opened it, and that was confirmed",
        "locked out": "it has locked out",
        "reads open": "it reads open, and the close is safe even if it is not",
        "free": "it has been open since before the outage",
    }.get(
        survey.devices.resting_state(switch), "somebody else opened it, while it was live or its RTU was seen to work"
    )
