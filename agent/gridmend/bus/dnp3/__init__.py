"""The agent as a DNP3 master, on yadnp3."""
