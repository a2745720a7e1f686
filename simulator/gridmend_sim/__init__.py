"""The field: devices, protection, scenario and clock."""
