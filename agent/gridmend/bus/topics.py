"""Where messages travel: `gridmend/<area>/<channel>/<kind>`."""

import re

from gridmend.bus.messages.base import Channel
from gridmend.errors import InputError

FIELD_HEARS = frozenset({Channel.COMMAND, Channel.REQUEST, Channel.INJECT})
AGENT_HEARS = frozenset(Channel) - {Channel.COMMAND, Channel.INJECT, Channel.CLOCK}
OPERATOR_HEARS = frozenset({Channel.TELEMETRY, Channel.COMMAND, Channel.AGENT, Channel.PRESENCE})

# HELICS values, below the area's prefix. Filters do not touch values, so these tell when a run is over.
AGENT_IDLE_AT = "agent/idle_at_s"
FIELD_FINISHED = "field/finished"


def prefix(area: str) -> str:
    """The start of each of an area's topics, and of its HELICS names."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", area):
        raise InputError(f'--area: "{area}" is not a name of up to 64 letters, digits, "_", "." and "-".')
    return f"gridmend/{area}/"
