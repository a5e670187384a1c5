"""F and its Jacobian on batches: the model's own, by tracing, or by differences."""
