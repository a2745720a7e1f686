"""Stage 2: the switching order and the load pickups."""
