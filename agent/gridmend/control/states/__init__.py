"""One state for each device and for each section, and the tables by which they change."""
