"""One module per command of the command line, each with a `main(arguments)`."""

# The module of each command. Anything else is a sweep.
COMMANDS = {"solve": "solve", "list": "listing", "query": "query", "report": "report"}
COMMANDS |= {name: name for name in ("rerun", "check")}
