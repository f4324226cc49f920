"""Large networks from recipes. Private: use the `simulate` command."""
