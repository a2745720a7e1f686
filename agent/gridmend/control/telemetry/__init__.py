"""From the field's messages to readings, a state estimate and a load estimate."""
