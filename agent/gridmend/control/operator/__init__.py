"""The agent's dealings with operators and with another agent: requests, status and the lease."""
