"""The simulator as one DNP3 outstation or Modbus server, with all the grid's points."""
