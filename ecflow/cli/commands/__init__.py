"""A function for each command. It imports heavy libraries only inside itself, so that `--help` is quick."""
