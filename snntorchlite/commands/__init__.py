"""The command line: its arguments, a file for each command, and everything that is printed."""
