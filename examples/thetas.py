"""A plug-in: the paper's filled function, with a theta of our own."""

import numpy as np

import equisweep as eq

eq.variant("filled_laplace", "filled_exponential", theta=lambda t: np.exp(-t))
