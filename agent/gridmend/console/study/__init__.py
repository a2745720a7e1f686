"""The every-fault study."""
