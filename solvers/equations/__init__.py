"""A complementarity problem as scaled equations Phi(x) = 0."""
