"""The search in which the two stages propose and the AC power flow decides."""
