"""From a solved engine to a `Network`."""
