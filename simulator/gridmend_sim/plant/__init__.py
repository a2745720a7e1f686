"""What is true in the field: equipment, protection, demand and the power flow."""
