"""A computable general equilibrium model of a growing economy with three sectors, 2025 to 2040.

equisweep check examples/economy.py --calibrated
equisweep problem=examples/economy.py scenarios=examples/reforms.csv starts=base out=results/reforms

The data are the invented social accounting matrix in accounts.csv, in which each column pays each
row. Every price is 1 in the benchmark, and every quantity is an index that is 1 in the first year.
With no policy, all quantities grow at the same rate, and that path is the start.

The household saves a fixed share of its income, which adds to the next year's capital. The
government buys a fixed basket, and hands the household whatever is left of its revenue. Each year's
wage is that year's numeraire.
"""

import numpy as np

import equisweep as eq

table = np.loadtxt("accounts.csv", delimiter=",", dtype=str)
accounts, payments = table[0, 1:].tolist(), table[1:, 1:].astype(float)
assert np.allclose(payments.sum(axis=0), payments.sum(axis=1)), "the accounts do not balance"

sectors = accounts[:3]
inputs = payments[:3, :3].T  # by the sector that buys, and then by good
sales = payments[:3].sum(axis=1)
wages, rents = (payments[accounts.index(name), :3] for name in ("labour", "capital"))
private, public, invested = (
    payments[:3, accounts.index(name)] for name in ("household", "government", "investment")
)
value_added = wages + rents
is_energy = np.array([sector == "energy" for sector in sectors], dtype=float)

years = np.arange(2025, 2041)
GROWTH, DEPRECIATION, DISCOUNT = 0.02, 0.06, 0.04
trend = (1 + GROWTH) ** (years - years[0])


def ces(shares, prices, elasticity):
    """Return the unit cost of a CES bundle, whose shares sum to 1. Both lists are by input.

    The usual form, (sum of share * price**r) ** (1 / r) with r = 1 - elasticity, divides by zero
    at an elasticity of 1, and loses its digits near there. This form has neither fault.
    """
    r = 1 - elasticity
    pairs = list(zip(shares, prices, strict=True))
    if r == 0:  # Cobb-Douglas
        return np.exp(sum(share * np.log(price) for share, price in pairs))
    return np.exp(np.log1p(sum(share * np.expm1(r * np.log(price)) for share, price in pairs)) / r)


def problem(
    energy_tax=0.0,  # for each unit sold, in benchmark prices
    vat=0.0,  # on the household's consumption
    cap=2.0,  # on the output of energy, as a multiple of the benchmark path; 2 does not bind
    productivity=0.0,  # the gain in that of labour
    first_year=2028,  # of the policies
    input_elasticity=0.5,  # between value added and the goods that a sector buys
    factor_elasticity=1.0,  # between labour and capital
    demand_elasticity=1.0,  # between the goods that the household buys
):
    in_force = 1.0 * (years >= first_year)
    labour_supply = wages.sum() * trend * (1 + productivity * in_force)
    allowed_energy = trend * (2 + (cap - 2) * in_force)

    def firms(price, wage, rental):
        """Return each sector's unit cost, and the goods, labour and capital in a unit of it."""
        wage, rental = wage[:, None], rental[:, None]
        factor_cost = ces(
            [wages / value_added, rents / value_added], [wage, rental], factor_elasticity
        )
        shares = [value_added / sales, *(inputs.T / sales)]
        cost = ces(shares, [factor_cost, *price.T[:, :, None]], input_elasticity)
        goods = inputs * (cost[:, :, None] / price[:, None, :]) ** input_elasticity
        factors = (cost / factor_cost) ** input_elasticity
        labour = wages * factors * (factor_cost / wage) ** factor_elasticity
        capital = rents * factors * (factor_cost / rental) ** factor_elasticity
        return cost, goods, labour, capital

    def household(price, income):
        """Return the indices of real consumption and of investment, and the goods consumed."""
        basket_cost = ces(private / private.sum(), price.T, demand_elasticity)
        consumption = income / (basket_cost * (1 + vat * in_force))
        investment = income * invested.sum() / (price @ invested)
        demand = consumption[:, None] * (basket_cost[:, None] / price) ** demand_elasticity
        return consumption, investment, private * demand

    def conditions(output, price, wage, rental, capital, income, permit):
        cost, goods, labour_used, capital_used = firms(price, wage, rental)
        _, investment, consumed = household(price, income)
        levy = (energy_tax * in_force + permit)[:, None] * is_energy
        demand = (output[:, :, None] * goods).sum(axis=1) + consumed
        demand += trend[:, None] * public + investment[:, None] * invested
        revenue = (levy * output) @ sales + vat * in_force * (price * consumed).sum(axis=1)
        earned = wage * labour_supply + rental * rents.sum() * capital
        transfer = revenue - trend * (price @ public)
        built = (1 - DEPRECIATION) * capital + (GROWTH + DEPRECIATION) * investment
        return {
            "output": cost + levy - price,  # no sector makes a profit
            "price": output * sales - demand,  # supply meets demand
            "wage": labour_supply - (output * labour_used).sum(axis=1),  # holds by Walras' law
            "rental": rents.sum() * capital - (output * capital_used).sum(axis=1),
            "capital": capital - np.concatenate([[1.0], built[:-1]]),
            "income": income * (private.sum() + invested.sum()) - earned - transfer,
            "permit": allowed_energy - output @ is_energy,  # has a price only if the cap binds
        }

    def outputs(output, price, income, permit):
        consumption, _, _ = household(price, income)
        weights = (1 + DISCOUNT) ** -(years - years[0]).astype(float)
        return {
            "welfare_pct": 100 * (weights @ consumption / (weights @ trend) - 1),
            "consumption_pct": dict(
                zip(years.tolist(), 100 * (consumption / trend - 1), strict=True)
            ),
            "output_2040_pct": dict(zip(sectors, 100 * (output[-1] / trend[-1] - 1), strict=True)),
            "permit_price": dict(zip(years.tolist(), permit, strict=True)),
        }

    time = years.tolist()
    variables = {
        "output": eq.Block(time, sectors, lower=0, start=trend[:, None]),
        "price": eq.Block(time, sectors, lower=0),
        "wage": eq.Block(time, lower=1, upper=1),
        "rental": eq.Block(time, lower=0),
        "capital": eq.Block(time, start=trend),
        "income": eq.Block(time, start=trend),
        "permit": eq.Block(time, lower=0, start=0),
    }
    return eq.Problem.from_blocks(conditions, variables, outputs=outputs)
