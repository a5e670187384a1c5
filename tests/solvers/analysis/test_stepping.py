import numpy as np
from helpers import ROOT

from solvers import walk


def test_walking_along_the_tax_of_the_example_market():
    taxes = np.linspace(0, 6, 9)
    results = walk(ROOT / "examples/market.py", "tax", taxes)
    assert all(result.solved for result in results)
    np.testing.assert_array_equal(results[3].x0, results[2].x)
    # From a tax of 3.75 on no plant is full, so each city pays the cheapest cost plus the tax.
    for tax, result in list(zip(taxes, results, strict=True))[5:]:
        np.testing.assert_allclose(result["price"], np.array([1, 2, 1.5]) + tax, rtol=1e-6)
