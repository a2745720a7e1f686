"""The load ahead: the time of day, the shapes of load and PV, and what they give at any time."""
