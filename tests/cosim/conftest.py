from tests.bus.lab import lab  # noqa: F401
