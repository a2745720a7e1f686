"""The simulator as a process on a bus."""
