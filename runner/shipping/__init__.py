"""Getting a user's model or method into another process, and running it there safely.

`shipment` packs and unpacks the code. `sandbox` starts a process that may crash or hang without
harm to its parent, and `child` is the program that this process runs.
"""
