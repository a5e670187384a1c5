"""How far from exact a solution may be."""

from dataclasses import dataclass

DIGITS = 1e-6  # the backward error is never asked to be less, so that noise in F cannot defeat it


@dataclass(frozen=True)
class Tolerances:
    tol: float
    strict: bool = True  # whether the backward error counts, beside the residual
    rtol: float = 0.0

    @property
    def backward(self) -> float:
        """The largest backward error. A loose `tol` announces a rough F, and loosens this too."""
        return max(self.rtol, DIGITS if self.tol <= DIGITS else min(10 * self.tol, 0.03))
