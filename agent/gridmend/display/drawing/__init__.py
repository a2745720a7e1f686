"""The one-line diagram: where things go, and what state they are shown in."""
