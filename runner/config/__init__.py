"""What a sweep is asked to do, from the command line, an experiment file or Python."""
