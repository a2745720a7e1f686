"""What a power flow is held to, and what it is not."""
