"""Operate a running agent."""
