"""The HELICS transport: a federate, its configuration, and a watchdog for the rest of the federation."""
