"""Replaying steps in AC against the rules of a safe plan."""
