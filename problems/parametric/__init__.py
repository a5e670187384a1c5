"""A model over many values of its parameters: the scenarios, and one trace for them all."""
