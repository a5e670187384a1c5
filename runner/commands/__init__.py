"""The commands. Each is a function that takes its arguments and returns the exit code."""

# The module and the function of each command. Only the module that is needed gets imported, which
# keeps `solve` and `list` quick. Arguments that begin with no command are a sweep.
COMMANDS = {
    "solve": ("solve", "main"),
    "check": ("analyse", "check"),
    "sensitivity": ("analyse", "sensitivity"),
    "calibrate": ("analyse", "calibrate"),
    "follow": ("analyse", "follow"),
    "query": ("results", "query"),
    "report": ("results", "report"),
    "rerun": ("results", "rerun"),
    "list": ("listing", "main"),
}
