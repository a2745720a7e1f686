"""The journal: every input, decision and command, and what the agent must remember."""
