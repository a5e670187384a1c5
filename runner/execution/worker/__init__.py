"""What runs on a worker. Users' code runs only in a child process, which may crash or hang."""
