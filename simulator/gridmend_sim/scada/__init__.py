"""What the field reports, which is not always what is true."""
