"""One module for each command, in a folder for each heading of `gridmend --help`."""
