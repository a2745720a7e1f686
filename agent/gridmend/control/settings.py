"""How an agent is set up, beside its case."""

from pydantic import BaseModel, ConfigDict, Field

from gridmend.bus.messages.agent import Mode


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    mode: Mode = "advisory"
    normal: bool = True  # return to normal after a repair
    margin: float | None = Field(default=None, ge=0, le=5)  # instead of the case's `planning.margin`
    auto_for_s: float | None = Field(default=None, ge=0)  # after a fault, from when `auto` needs approval
    lease_s: float = Field(default=3.0, ge=0)  # how long to listen for another agent; 0 if there can be none
    heartbeat_s: float = Field(default=1.0, gt=0)
    stale_s: float = Field(default=30.0, gt=0)  # a field that has said nothing for this long is not trusted
    settle_s: float | None = Field(default=None, ge=0)  # the wait for late flags; by default 2, or 0 for the simulator
    reclose_s: float = Field(default=60.0, ge=0)  # the longest dead time of a recloser
    expire_s: float = Field(default=8.0, gt=0)  # the field refuses a command older than this
    least_expire_s: float = Field(default=0.0, ge=0)  # what a control to an RTU needs, even in a transfer
    lag_s: float = Field(default=0.0, ge=0)  # for a poll to find a trip and a control to act, while cold load grows
    confirm_s: float = Field(default=20.0, gt=0)  # a device that has not moved by then is stuck
    meters: str = ""  # a digest of the point map's measurements. What was learnt from others is forgotten
    travel_s: float = Field(default=180.0, gt=0)  # the longest wait for a device that reports that it is moving
