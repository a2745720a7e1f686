"""Where each fault is, and the evidence that a dead section is sound."""
