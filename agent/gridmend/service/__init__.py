"""The agent as a process: it drives the controller from a bus and a clock, and runs the planner beside it."""
