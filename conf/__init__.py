"""Hydra's configuration. A package only so that the YAML files are installed with it."""
