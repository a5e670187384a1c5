"""Solutions as functions of a model's parameters."""
