"""What a request for an inhibit, a feeder's mode or a limit on `auto` would change."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from gridmend.bus.messages.agent import Block
from gridmend.bus.messages.operator import BlockRequest, Inhibit, LimitAuto, SetFeederMode, Uninhibit
from gridmend.control.safety.blocks import described
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.errors import InputError, some


class BlockChange(NamedTuple):
    places: Block | None
    lifts: Sequence[Block]
    frees: bool  # it may let the agent do more
    text: str


def block_change(request: BlockRequest, blocks: Sequence[Block], estimate: StateEstimate) -> BlockChange:
    """`blocks` are those that operators have placed. Raises `InputError` if it names no feeder, or lifts nothing."""
    feeder = None if isinstance(request, LimitAuto) else _feeder(request.feeder, blocks, estimate)
    kind = {LimitAuto: "auto_limit", SetFeederMode: "mode"}.get(type(request), "inhibit")
    alike = [block for block in blocks if (block.kind, block.device) == (kind, feeder)]

    def placing(lifts: Sequence[Block], frees: bool, **fields: Any) -> BlockChange:
        signed = {"kind": kind, "device": feeder, "operator": request.operator, "id": request.id}
        block = described(Block.model_validate(signed | fields))
        return BlockChange(block, lifts, frees, block.text)

    match request:
        case Inhibit():
            return placing([block for block in alike if block.operator == request.operator], False, note=request.note)
        case Uninhibit() if not alike:
            raise InputError(f"No operator has inhibited {feeder or 'the whole area'}.")
        case Uninhibit():
            return BlockChange(None, alike, True, f"The inhibit of {feeder or 'the area'} is lifted.")
        case SetFeederMode(mode="auto"):
            return BlockChange(None, alike, True, f"The feeder of {feeder} has the area's mode.")
        case SetFeederMode():
            frees = request.mode != "off" and any(block.mode != request.mode for block in alike)
            return placing(alike, frees, mode=request.mode)
        case LimitAuto(for_s=None):
            return BlockChange(None, alike, True, "The operators' time limit on auto is lifted.")
        case LimitAuto():
            frees = (request.for_s or 0) > min((block.for_s or 0 for block in alike), default=math.inf)
            return placing(alike, frees, for_s=request.for_s)


def _feeder(name: str | None, blocks: Sequence[Block], estimate: StateEstimate) -> str | None:
    """One that a block names may since have left the model."""
    if name is None:
        return None
    if known := next((block.device for block in blocks if (block.device or "").lower() == name.lower()), None):
        return known
    device = estimate.network.device(name, "feeder")
    if device not in (*estimate.heads, *estimate.network.sources):
        raise InputError(f"{device} is no feeder head or source. The heads are {some(estimate.heads, 12)}.")
    return device
