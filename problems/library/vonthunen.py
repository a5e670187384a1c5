"""Von Thunen's land use: four crops c grown on rings r around a market town.

Ring r lies at distance d_r and has area a_r. With rent k_r, wage wl and a price wp of transport,
a unit of output y[r,c] has the Cobb-Douglas cost

    cost[r,c] = (wl/beta_c)^beta_c (k_r/(1 - beta_c))^(1 - beta_c) / phi_c.

Output pairs with its loss, cost + t_c d_r wp - p_c, and each price with the excess supply in its
market. Workers, landowners and porters spend fixed shares of their incomes on the crops. Where a
model has z_r, this is land withdrawn to hold the rent at 1e-4. F is undefined unless k, wl > 0,
and idle rings have rents very near that edge.

`vonthmcp` is the GAMS library model of that name, less its fixed wage. The others are stand-ins,
our own restatements of this economy in the sizes of MCPLIB's vonthmge, pgvon105 and pgvon106.

Source: J. H. von Thunen, "Der isolierte Staat", 1826, as modelled in GAMS's vonthmcp, which also
credits Rowse, MacKinnon and Samuelson.

In the Jacobians, `a_b` names the derivative of the rows paired with a by the variables b.
"""

import numpy as np

from problems.arrays import Array, apply, dot
from problems.library._parts import Template, labels, positions, read
from problems.problem import Problem

CROPS = 4
LABOUR, TRANSPORT = 30.0, 20.0  # endowments
LEISURE = 0.1  # share of the workers' budget
PI = 3.1415  # as in the GAMS model
SUPPORT_RENT, RENT_FLOOR, PRICE_FLOOR, MGE_FLOOR = 1e-4, 1e-3, 0.1, 1e-5


class _Region:
    """The rings and the technology. Arrays over [r,c] are (B, rings, CROPS) unless called flat."""

    def __init__(self, rings: int) -> None:
        data = read("vonthunen")
        self.crops: list[str] = data["crops"]
        self.phi: Array = data["phi"]
        self.beta: Array = data["beta"]
        self.alpha = 1 - self.beta  # land's share of cost
        self.worker, self.owner, self.porter = data["share"]
        distance = 5.0 * (2 * np.arange(1, rings + 1) - 1)
        self.area = 2 * PI * distance
        self.haul = np.outer(distance, data["t"]).ravel()
        self.of_crop = np.tile(np.eye(CROPS), rings)  # sums flat output over the rings
        self._scale = np.tile(self.beta**-self.beta * self.alpha**-self.alpha / self.phi, rings)
        self._alphas = np.tile(self.alpha, rings)
        self._betas = np.tile(self.beta, rings)
        self._shape = (rings, CROPS)

    def grid(self, flat: Array) -> Array:
        return flat.reshape(len(flat), *self._shape)

    def cost(self, k: Array, wl: Array | None = None) -> Array:
        """Flat unit costs at rents k, (B, rings), and a wage wl, (B, 1), which is 1 if absent."""
        exponent = np.log(k).repeat(CROPS, axis=1) * self._alphas
        if wl is not None:
            exponent += np.log(wl) * self._betas
        return np.exp(exponent) * self._scale

    def bill(self, cost: Array, y: Array) -> Array:
        """The rent paid on each ring, from flat costs and outputs."""
        return apply(self.grid(cost * y), self.alpha)

    def land(self, cost: Array, k: Array) -> Array:
        """Land per unit of output, which is also the derivative of cost by rent."""
        return self.grid(cost * self._alphas) / k[:, :, None]

    def linear(self, n: int, y: Array, p: Array, wp: Array) -> Array:
        """The linear terms of the losses and of spare transport, given these positions."""
        matrix = np.zeros((n, n))
        matrix[y[:, None], p] = -self.of_crop.T
        matrix[y, wp], matrix[wp, y] = self.haul, -self.haul
        return matrix


def vonthmcp() -> Problem:
    """Twelve rings, with unit costs as variables and crop markets cleared in value."""
    region = _Region(12)
    sizes = (48, 48, 12, 12, 1, CROPS)
    ic, iy, iz, ik, iwp, ip = positions(*sizes)
    phi = np.tile(region.phi, 12)
    linear = region.linear(125, iy, ip, iwp)
    linear[ic, ic], linear[iy, ic], linear[iz, ik], linear[ik, iz] = phi, 1.0, 1.0, -1.0
    linear[ip, iwp] = -TRANSPORT * region.porter
    margins = linear[iy, 120:]
    workers, porters = LABOUR * region.worker, TRANSPORT * region.porter
    cells, outputs = ic.reshape(12, CROPS), iy.reshape(12, CROPS)
    template = Template(
        linear,
        cost_k=(cells, ik[:, None]),
        k_cost=(ik[:, None], cells),
        k_y=(ik[:, None], outputs),
        k_k=(ik, ik),
        p_y=(ip, outputs),
        p_z=(ip[:, None], iz),
        p_k=(ip[:, None], ik),
        p_p=(ip, ip),
    )

    def split(X: Array) -> tuple[Array, ...]:
        return X[:, :48], X[:, 48:96], X[:, 96:108], X[:, 108:120], X[:, 120:121], X[:, 121:]

    def F(X: Array) -> Array:
        cost, y, z, k, wp, p = split(X)
        offered = region.area - z
        spent = workers + region.owner * dot(k, offered)[:, None] + porters * wp
        blocks = (
            phi * (cost - region.cost(k)),
            cost + apply(margins, X[:, 120:]),
            k - SUPPORT_RENT,
            offered - region.bill(cost, y) / k,
            TRANSPORT - dot(y, region.haul)[:, None],
            p * apply(region.of_crop, y) - spent,
        )
        return np.concatenate(blocks, axis=1)

    def jacobian(X: Array) -> Array:
        cost, y, z, k, _, p = split(X)
        weight = -region.alpha / k[:, :, None]
        return template.fill(
            len(X),
            cost_k=weight * region.grid(phi * region.cost(k)),
            k_cost=weight * region.grid(y),
            k_y=weight * region.grid(cost),
            k_k=region.bill(cost, y) / (k * k),
            p_y=p[:, None],
            p_z=region.owner[:, None] * k[:, None],
            p_k=region.owner[:, None] * (z - region.area)[:, None],
            p_p=apply(region.of_crop, y),
        )

    start = np.repeat([1.0, 1.0, 0.0, 1.0, 1.0, 1.0], sizes)
    lower = np.repeat([0.0, 0.0, 0.0, RENT_FLOOR, 0.0, PRICE_FLOOR], sizes)
    names = labels("cost", 12, region.crops) + labels("y", 12, region.crops)
    names += [*labels("z", 12), *labels("k", 12), "wp", *labels("p", region.crops)]
    return Problem(
        F, start, lower, jacobian=jacobian, names=names, name="vonthmcp", vectorized=True
    )


def vonthmge_like() -> Problem:
    """A stand-in on twelve rings, with the three incomes as variables."""
    region = _Region(12)
    sizes = (48, CROPS, 12, 1, 3, 12)
    iy, ip, ik, iwp, incomes, iz = positions(*sizes)
    workers, owners, porters = incomes
    linear = region.linear(80, iy, ip, iwp)
    linear[ip[:, None], iy] = region.of_crop
    linear[iz, ik], linear[ik, iz], linear[incomes, incomes] = 1.0, -1.0, 1.0
    linear[porters, iwp] = -TRANSPORT
    offset = np.zeros(80)
    offset[ik], offset[iz] = region.area, -SUPPORT_RENT
    offset[iwp], offset[workers] = TRANSPORT, -LABOUR
    share = np.column_stack([region.worker, region.owner, region.porter])
    outputs = iy.reshape(12, CROPS)
    template = Template(
        linear,
        y_k=(outputs, ik[:, None]),
        p_p=(ip, ip),
        p_income=(ip[:, None], incomes),
        k_y=(ik[:, None], outputs),
        k_k=(ik, ik),
        owners_k=(owners, ik),
        owners_z=(owners, iz),
    )

    def split(X: Array) -> tuple[Array, ...]:
        return X[:, :48], X[:, 48:52], X[:, 52:64], X[:, 65:68], X[:, 68:]

    def F(X: Array) -> Array:
        y, p, k, income, z = split(X)
        cost = region.cost(k)
        out = apply(linear, X) + offset
        out[:, :48] += cost
        out[:, 48:52] -= apply(share, income) / p
        out[:, 52:64] -= region.bill(cost, y) / k
        out[:, owners] -= dot(k, region.area - z)
        return out

    def jacobian(X: Array) -> Array:
        y, p, k, income, z = split(X)
        land = region.land(region.cost(k), k)
        return template.fill(
            len(X),
            y_k=land,
            p_p=apply(share, income) / (p * p),
            p_income=-share / p[:, :, None],
            k_y=-land,
            k_k=apply(land * region.grid(y), region.beta) / k,
            owners_k=z - region.area,
            owners_z=k,
        )

    start = np.ones(80)
    start[incomes], start[iz] = (LABOUR, region.area.sum(), TRANSPORT), 0.0
    lower = np.repeat([0.0, MGE_FLOOR, MGE_FLOOR, 0.0, -np.inf, 0.0], sizes)
    names = [*labels("y", 12, region.crops), *labels("p", region.crops), *labels("k", 12), "wp"]
    names += labels("income", ["workers", "owners", "porters"]) + labels("z", 12)
    return Problem(
        F, start, lower, jacobian=jacobian, names=names, name="vonthmge_like", vectorized=True
    )


def pgvon105_like() -> Problem:
    """A stand-in on twenty rings, with the wage as numeraire."""
    return _twenty_rings("pgvon105_like", with_wage=False)


def pgvon106_like() -> Problem:
    """A stand-in on twenty rings with no numeraire, so that its solutions are not isolated."""
    return _twenty_rings("pgvon106_like", with_wage=True)


def _twenty_rings(name: str, *, with_wage: bool) -> Problem:
    """Owners earn only the rent of farmed land. The wage, if it varies, is the last variable."""
    region = _Region(20)
    n = 106 if with_wage else 105
    sizes = (80, 20, CROPS, 1, 1)
    iy, ik, ip, iwp, (iwl,) = positions(*sizes)
    linear = region.linear(n, iy, ip, iwp)
    margins = linear[iy, 100:105]
    workers, porters = LABOUR * region.worker, TRANSPORT * region.porter
    alphas, betas = np.tile(region.alpha, 20), np.tile(region.beta, 20)
    outputs = iy.reshape(20, CROPS)
    template = Template(
        linear,
        y_k=(outputs, ik[:, None]),
        k_y=(ik[:, None], outputs),
        k_k=(ik, ik),
        p_p=(ip, ip),
        p_wp=(ip, iwp),
    )

    def state(X: Array) -> tuple[Array, ...]:
        """y, k, p, the unit costs, the rent bills and the spending on each crop."""
        y, k, p, wp = X[:, :80], X[:, 80:100], X[:, 100:104], X[:, 104:105]
        wl = X[:, 105:] if with_wage else None
        cost = region.cost(k, wl)
        bill = region.bill(cost, y)
        spent = region.owner * bill.sum(axis=1, keepdims=True) + porters * wp
        spent += workers if wl is None else workers * wl
        return y, k, p, cost, bill, spent

    def F(X: Array) -> Array:
        y, k, p, cost, bill, spent = state(X)
        out = np.empty(X.shape)
        out[:, :80] = cost + apply(margins, X[:, 100:105])
        out[:, 80:100] = region.area - bill / k
        out[:, 100:104] = apply(region.of_crop, y) - spent / p
        out[:, 104] = TRANSPORT - dot(y, region.haul)
        if with_wage:
            out[:, iwl] = (1 - LEISURE) * LABOUR - dot(betas * cost, y) / X[:, iwl]
        return out

    def jacobian(X: Array) -> Array:
        y, k, p, cost, _, spent = state(X)
        land = region.land(cost, k)
        farmed = land * region.grid(y)
        cross = apply(farmed, region.beta)  # wl times the derivative of farmed land by wl
        J = template.fill(
            len(X), y_k=land, k_y=-land, k_k=cross / k, p_p=spent / (p * p), p_wp=-porters / p
        )
        by_rent = (-region.owner / p)[:, :, None]  # a crop's row, by the owners' income
        J[:, 100:104, :80] = region.of_crop + by_rent * (alphas * cost)[:, None]
        J[:, 100:104, 80:100] = by_rent * apply(farmed, region.alpha)[:, None]
        if with_wage:
            wl = X[:, 105:]
            labour = betas * cost / wl
            rent_by_wage = dot(cross, k)[:, None] / wl
            J[:, :80, iwl], J[:, iwl, :80] = labour, -labour
            J[:, 80:100, iwl] = J[:, iwl, 80:100] = -cross / wl
            J[:, 100:104, iwl] = -(workers + region.owner * rent_by_wage) / p
            J[:, iwl, iwl:] = rent_by_wage / wl
        return J

    starts = np.ones((3, n))
    starts[1, iy], starts[2, ik] = 0.0, 1 / np.arange(1, 21)
    lower = np.repeat([0.0, RENT_FLOOR, PRICE_FLOOR, 0.0, RENT_FLOOR], sizes)[:n]
    names = labels("y", 20, region.crops) + labels("k", 20) + labels("p", region.crops)
    names += ["wp", "wl"] if with_wage else ["wp"]
    return Problem(F, starts, lower, jacobian=jacobian, names=names, name=name, vectorized=True)
