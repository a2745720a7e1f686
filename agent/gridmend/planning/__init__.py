"""Isolation, the two stages of restoration, and verification in AC."""
