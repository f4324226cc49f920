"""The command line: its arguments, a file for each command, and all that is printed."""
