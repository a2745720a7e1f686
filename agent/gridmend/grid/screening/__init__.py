"""A quick AC power flow for trying many states. OpenDSS checks whatever is chosen."""

from gridmend.grid.screening.load_order import load_helics_before_scipy

load_helics_before_scipy()
