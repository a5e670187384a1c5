"""Four Cournot firms in three markets, with capacities and a shared cap on emissions.

This is a stand-in for MCPLIB's simple-ex, with its size but a model and numbers of our own.

Firm i sells q[i,j] in market j at the price P_j = a_j - b_j sum_i q[i,j]. Its output Q_i costs
c1 Q - c2 Q^2 + c3 Q^3, whose slope M_i falls at first, so F is not monotone. The pairs are

    q[i,j] >= 0   M_i + t[i,j] + w_i + e_i s - P_j + b_j q[i,j]
    w_i >= 0      K_i - Q_i                   rent on capacity
    s >= 0        cap - sum_i e_i Q_i         price of a permit

The competition is that of A. Cournot, "Recherches sur les principes mathematiques de la theorie
des richesses", 1838.
"""

import numpy as np

from problems.arrays import Array, apply
from problems.library._parts import Template, labels, read
from problems.problem import Problem


def simple_ex_like() -> Problem:
    data = read("permits")
    firms, markets = data["t"].shape
    m = firms * markets
    c1, c2, c3, e = (np.repeat(data[key], markets) for key in ("c1", "c2", "c3", "e"))
    of_firm = np.repeat(np.eye(firms), markets, axis=1)
    same_firm = of_firm.T @ of_firm
    demand = np.kron(1 + np.eye(firms), np.diag(data["b"]))
    usage = np.vstack([of_firm, e])
    linear = np.block(
        [[demand - 2 * c2 * same_firm, usage.T], [-usage, np.zeros((firms + 1, firms + 1))]]
    )
    offset = np.concatenate([c1 + (data["t"] - data["a"]).ravel(), data["K"], [data["cap"]]])
    rows, columns = np.nonzero(same_firm)
    template = Template(linear, own=(rows, columns))
    own, curving = linear[rows, columns], 6 * c3[rows, None] * same_firm[rows]
    quadratic = 3 * c3

    def F(X: Array) -> Array:
        Q = apply(same_firm, X[:, :m])
        out = apply(linear, X) + offset
        out[:, :m] += quadratic * Q * Q
        return out

    def jacobian(X: Array) -> Array:
        return template.fill(len(X), own=own + apply(curving, X[:, :m]))

    start = np.zeros(len(offset))
    names = [*labels("q", firms, markets), *labels("w", firms), "s"]
    return Problem(
        F, start, 0.0, jacobian=jacobian, names=names, name="simple_ex_like", vectorized=True
    )
