"""The only code that touches the OpenDSS engine: reading a model, and solving its power flow."""
