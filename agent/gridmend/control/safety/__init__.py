"""The interlocks, which every command must pass."""
