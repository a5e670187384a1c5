"""Where do mobile workers settle? Two regions trade manufactures at the iceberg cost `T`.

Workers live only where the real wage is the highest. With dear trade they split evenly, and with
cheap trade they gather in either region. In between, both are stable and two uneven splits
separate them. So there are 3, 5 and 1 equilibria at T = 1.3, 1.7 and 2.2.

P. Krugman, "Increasing returns and economic geography".

equisweep solve examples/core_periphery.py --all
equisweep problem=examples/core_periphery.py "params.T=range(1.2,2.3,0.05)" starts=sobol
"""

import numpy as np

import equisweep as eq


def problem(T=1.7, sigma=5.0, mu=0.4):
    """`sigma` is the elasticity of substitution, and `mu` the share spent on manufactures."""
    openness = np.array([[1, T], [T, 1]]) ** (1 - sigma)

    def F(share, wage, prices, real_wage):
        income = mu * share * wage + (1 - mu) / 2
        return {
            "share": real_wage - wage * prices**-mu,
            "wage": wage - (openness @ (income * prices ** (sigma - 1))) ** (1 / sigma),
            "prices": prices - (openness @ (share * wage ** (1 - sigma))) ** (1 / (1 - sigma)),
            "real_wage": share.sum() - 1,
        }

    blocks = {
        "share": eq.Block(2, lower=0, start=0.5),
        "wage": eq.Block(2, lower=0),
        "prices": eq.Block(2, lower=0),
        "real_wage": eq.Block(),
    }
    return eq.Problem.from_blocks(F, blocks)
