"""What every process needs: logs, metrics, its lifetime, and launching others."""
