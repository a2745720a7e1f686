"""The live console: a client of the bus that serves one page."""
