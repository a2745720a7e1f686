"""Random storms through the real controller and the real simulator: `python -m benchmarks.campaign`."""
