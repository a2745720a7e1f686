"""Study a feeder."""
