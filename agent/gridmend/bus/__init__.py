"""What the agent, the field and the operators say to each other, and how it travels over MQTT or HELICS."""
