"""The grid: its case file, network, state and AC power flow."""
