"""The agent as a Modbus TCP client, on pymodbus."""
