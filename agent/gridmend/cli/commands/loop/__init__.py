"""Run the loop."""
