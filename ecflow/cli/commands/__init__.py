"""One module a command. Each has a function `command`, and imports heavy libraries only inside it."""
