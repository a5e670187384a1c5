"""A child process for users' code, which may crash or hang."""
