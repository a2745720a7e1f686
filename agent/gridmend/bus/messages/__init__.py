"""Every message on the bus, in one module for each kind of sender."""
