"""Confidence intervals and performance profiles."""

import math
from dataclasses import dataclass
from itertools import groupby

import duckdb
import numpy as np

from problems.arrays import Array

Z_95 = 1.959964  # the normal quantile of a two-sided 95% interval
# The columns of `runs` that a profile can compare, and their names in a figure.
COSTS = {"k_total": "iterations", "f_evals": "evaluations of F", "jac_evals": "Jacobians"}
COSTS |= {"seconds": "seconds", "cpu_seconds": "CPU seconds"}


def wilson(solved: int, runs: int) -> tuple[float, float]:
    """Return Wilson's 95% interval for the share solved, which stays sound at 0% and 100%."""
    centre = (solved + Z_95 * Z_95 / 2) / (runs + Z_95 * Z_95)
    half = (
        Z_95 * math.sqrt(solved * (runs - solved) / runs + Z_95 * Z_95 / 4) / (runs + Z_95 * Z_95)
    )
    return max(centre - half, 0.0), min(centre + half, 1.0)


@dataclass(frozen=True)
class PerformanceProfile:
    instances: int  # starts that every method has run, in every variant
    curves: dict[tuple[str, str], tuple[Array, Array]]  # by variant and method: ratios and shares


def profile_sql(cost: str, keys: str) -> str:
    """Return SQL for Dolan and More's performance profile of the column `cost` of `runs`.

    The columns `keys` tell the contenders apart.

    A row gives the share of instances solved within a ratio of the best one's cost. An instance is
    one start of one problem, and counts only if every contender has run it. A failure has infinite
    cost, and an instance that nobody solved stays in the count. Ratios are rounded up to 0.01.
    """
    return f"""WITH costs AS (
            SELECT {keys}, hash(case_id, scenario_number, start, x0) AS instance,
                CASE WHEN solved AND {cost} IS NOT NULL
                    THEN greatest({cost}, {1e-9 if "seconds" in cost else 1}) END AS spent
            FROM runs
        ), best AS (
            SELECT instance, min(spent) AS least FROM costs GROUP BY 1
            HAVING count(*) = (SELECT count(*) FROM (SELECT DISTINCT {keys} FROM runs))
        ), steps AS (
            SELECT {keys}, ceil(100 * spent / least - 1e-9) / 100 AS ratio, count(*) AS runs
            FROM costs JOIN best USING (instance) GROUP BY ALL
        )
        SELECT {keys}, coalesce(ratio, 'inf') AS ratio,
            coalesce(sum(runs) FILTER (ratio IS NOT NULL) OVER (w ORDER BY ratio NULLS LAST), 0)
                / sum(runs) OVER w AS share,
            (sum(runs) OVER w)::BIGINT AS instances
        FROM steps WINDOW w AS (PARTITION BY {keys})"""


def profile(connection: duckdb.DuckDBPyConnection, cost: str) -> PerformanceProfile:
    """Return the performance profile of each variant and method, without the infinite ratios."""
    rows = connection.execute(
        f"FROM ({profile_sql(cost, 'variant, method')}) ORDER BY ALL"
    ).fetchall()
    curves = {}
    for contender, steps in groupby(rows, lambda row: row[:2]):
        ratios, shares = np.array([row[2:4] for row in steps]).T
        curves[contender] = ratios[ratios < np.inf], shares[ratios < np.inf]
    return PerformanceProfile(rows[0][4] if rows else 0, curves)
