"""One module a command. Each has a `COMMAND`, and a row in the table of `main`."""
