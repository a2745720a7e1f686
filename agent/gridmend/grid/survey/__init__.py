"""A first look at a model, before any fault."""
