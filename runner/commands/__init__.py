"""One module per command of the command line, each with a `main(arguments)`."""

# The module of each command. Anything else is a sweep.
COMMANDS = {name: name for name in ("solve", "check", "sensitivity", "calibrate", "follow")}
COMMANDS |= {"query": "query", "report": "report", "rerun": "rerun", "list": "listing"}
