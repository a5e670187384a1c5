"""What a sweep is asked to do, from the command line, an experiment file or Python.

`settings` declares the keys. `syntax` and `values` read what the user typed, `experiment` turns
the user's YAML files into ordinary Hydra configs, and `compose` lets Hydra merge them.
`parameters` makes the grid of a model's parameters, and `hashes` identifies code and objects.
"""
