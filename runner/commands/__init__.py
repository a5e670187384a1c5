"""One module per command of the command line, each with a `main(arguments)`."""

# The module of each command. Anything else is a sweep.
COMMANDS = {"solve": "solve", "list": "listing", "query": "query", "report": "report"}
COMMANDS |= {"rerun": "rerun"}
