"""What DNP3 and Modbus have in common. An RTU here is any DNP3 outstation or Modbus server that the agent polls."""
