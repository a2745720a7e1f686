"""The agent: state from telemetry, fault location, interlocks, execution and the journal."""
