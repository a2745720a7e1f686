"""Stage 1: the final configuration."""
