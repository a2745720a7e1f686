"""A quick AC power flow for trying many states. OpenDSS checks whatever is chosen."""
