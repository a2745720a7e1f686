"""From a goal to a switching order, and from that to one confirmed command at a time."""
