"""Traffic on a ring road with five junctions, each the origin of one trip with two routes.

Flows x take the outer route and z the inner one. A link that carries the flow t delays by
g(t) = 1 + t + t^2, and a route's time is a weighted sum of delays; gamma weighs those that come
from merging traffic. With y the least time of each trip,

    x, z >= 0 pair with the route's time - y,      y, free, pairs with x + z - demand.

The fourth start repeats the first, as it does in MCPLIB.

Sources: D. P. Bertsekas and E. M. Gafni, "Projection methods for variational inequalities with
application to the traffic assignment problem", 1982; MCPLIB.
"""

import numpy as np

from problems.arrays import Array, apply
from problems.library._parts import Template, labels, positions
from problems.problem import Problem

GAMMA = 0.5
DEMAND = (0.1, 0.2, 0.3, 0.4, 0.5)
LEVELS = [(0, 0), (0.5, 0.5), (100, 100), (0, 0), (0, 100), (0, 1)]  # each start's flows and times

# The links on the route of trip i, as {trips that share it, counted on from i: weight}.
OUTER = {
    (0,): 2 + 2 * GAMMA,
    (0, 1): 1,
    (0, 4): 1,
    (0, 1, 2): 10,
    (0, 1, 4): 10,
    (0, 3, 4): 10,
    (3,): 2 * GAMMA,
    (4,): 2 * GAMMA,
    (3, 4): GAMMA,
}
INNER = {(0,): 3 + 2 * GAMMA, (0, 1): 10, (0, 4): 10, (1,): 3 * GAMMA}


def bertsekas() -> Problem:
    ix, iz, iy = positions(5, 5, 5)
    # Route r takes the time base[r] + linear[r] v + v' curvature[r] v / 2 at the flows v = (x, z).
    base, linear, curvature = np.zeros(10), np.zeros((15, 15)), np.zeros((10, 10, 10))
    for routes, links in ((ix, OUTER), (iz, INNER)):
        for i, route in enumerate(routes):
            for shifts, weight in links.items():
                users = routes[np.add(shifts, i) % 5]
                base[route] += weight
                linear[route, users] += weight
                curvature[route, users[:, None], users] += 2 * weight
        linear[routes, iy], linear[iy, routes] = -1.0, 1.0
    offset, stacked = np.append(base, np.negative(DEMAND)), curvature.reshape(100, 10)
    template = Template(linear, times=(np.arange(10)[:, None], np.arange(10)))

    def congestion(X: Array) -> Array:
        """The slopes of the quadratic part, (B, 10, 10)."""
        return apply(stacked, X[:, :10]).reshape(len(X), 10, 10)

    def F(X: Array) -> Array:
        out = apply(linear, X) + offset
        out[:, :10] += 0.5 * apply(congestion(X), X[:, :10])
        return out

    def jacobian(X: Array) -> Array:
        return template.fill(len(X), times=linear[:10, :10] + congestion(X))

    starts, lower = np.repeat(LEVELS, [10, 5], axis=1), np.repeat([0.0, -np.inf], [10, 5])
    names = labels("x", 5) + labels("z", 5) + labels("y", 5)
    return Problem(
        F, starts, lower, jacobian=jacobian, names=names, name="bertsekas", vectorized=True
    )
