"""A control as DNP3 sends it, and what the outstation's answer means."""

from typing import Any

import opendnp3
from opendnp3 import CommandPointState, IINBit, OperationType, TripCloseCode

from gridmend.bus.messages.field import Refusal
from gridmend.bus.rtu.exchange import Control, ControlResult

_CODES = {  # for off, and for on
    "trip_close": ((OperationType.PULSE_ON, TripCloseCode.TRIP), (OperationType.PULSE_ON, TripCloseCode.CLOSE)),
    "latch": ((OperationType.LATCH_OFF, TripCloseCode.NUL), (OperationType.LATCH_ON, TripCloseCode.NUL)),
    "pulse": ((OperationType.PULSE_OFF, TripCloseCode.NUL), (OperationType.PULSE_ON, TripCloseCode.NUL)),
}
_REFUSALS: dict[Refusal, tuple[str, ...]] = {
    "local": ("LOCAL", "DOWNSTREAM_LOCAL"),
    "invalid": ("NOT_SUPPORTED", "FORMAT_ERROR", "OUT_OF_RANGE"),
    "busy": ("ALREADY_ACTIVE", "TOO_MANY_OPS", "PROCESSING_LIMITED"),
    "expired": ("TIMEOUT", "NO_SELECT", "CANCELLED"),
    "locked": ("NOT_AUTHORIZED", "AUTOMATION_INHIBIT", "BLOCKED", "BLOCKED_OTHER_MASTER", "NON_PARTICIPATING"),
}
_REJECTIONS: dict[Any, Refusal] = {  # of the whole request, which is then not echoed
    IINBit.FUNC_NOT_SUPPORTED: "invalid",
    IINBit.OBJECT_UNKNOWN: "invalid",
    IINBit.PARAM_ERROR: "invalid",
    IINBit.ALREADY_EXECUTING: "busy",
}


def control_object(control: Control) -> Any:
    """Group 12 for a binary output, and group 41 for an analog one."""
    options = control.address.options
    if control.address.table == "bo":
        operation, trip_or_close = _CODES[options.control][bool(control.value)]
        on_ms = 0 if options.control == "latch" else options.pulse_ms
        return opendnp3.ControlRelayOutputBlock(operation, trip_or_close, onTime=on_ms, offTime=0)
    if options.type == "float32":
        return opendnp3.AnalogOutputFloat32(control.value)
    return (opendnp3.AnalogOutputInt32 if options.type == "int32" else opendnp3.AnalogOutputInt16)(round(control.value))


def result_of(control: Control, state: Any, status: str, indications: Any | None) -> ControlResult:
    """From the point's state and status, and the internal indications of the answer if one came."""
    address, has_answered = control.address, indications is not None
    if state in (CommandPointState.SUCCESS, CommandPointState.SELECT_FAIL):
        if state == CommandPointState.SUCCESS and status in ("SUCCESS", "ALREADY_COMPLETE"):
            return ControlResult(control, "accepted")
        refusal = next((refusal for refusal, statuses in _REFUSALS.items() if status in statuses), None)
        return ControlResult(control, "refused" if refusal else "failed", refusal, f"{address} answers {status}.")
    for bit, rejection in _REJECTIONS.items():
        if indications is not None and indications.IsSet(bit):
            return ControlResult(control, "refused", rejection, f"{address} answers {bit.name}.")
    if address.is_selected and state in (CommandPointState.INIT, CommandPointState.SELECT_MISMATCH):
        if has_answered:
            return ControlResult(control, "refused", "invalid", f"{address} does not echo the select.")
        return ControlResult.unsent(control, "the select was not answered in time")
    return ControlResult(control, None, text=f"{address} has not confirmed the operate. Its position will tell.")
