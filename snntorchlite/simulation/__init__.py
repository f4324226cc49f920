"""The `simulate` command: large networks from recipes. Private: use the command line."""
