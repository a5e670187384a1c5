"""Confidence intervals and performance profiles."""

import math
from dataclasses import dataclass

import duckdb
import numpy as np

from problems.arrays import Array

Z = 1.959964  # for 95%


def wilson(solved: int, runs: int) -> tuple[float, float]:
    """Wilson's score interval for a share, which stays sound at 0% and 100%."""
    centre = (solved + Z * Z / 2) / (runs + Z * Z)
    half = Z * math.sqrt(solved * (runs - solved) / runs + Z * Z / 4) / (runs + Z * Z)
    return max(centre - half, 0.0), min(centre + half, 1.0)


@dataclass(frozen=True)
class Profile:
    instances: int  # starts that every method has run, in every variant
    curves: dict[tuple[str, str], tuple[Array, Array]]  # by variant and method: ratios and shares


def profile(connection: duckdb.DuckDBPyConnection, cost: str) -> Profile:
    """Dolan and More's profile of the column `cost` of `runs`, in which each cost is at least 1.

    A contender is a method in a variant.

    A curve gives the share of instances solved within each ratio of the best one's cost. An
    instance is one start of one case, and counts only if every contender has run it. A failure has
    infinite cost, and an instance that nobody solved stays in the count. Ratios are rounded up to
    hundredths.
    """
    contenders = connection.execute("SELECT DISTINCT variant, method FROM runs").fetchall()
    connection.execute(
        f"""CREATE OR REPLACE VIEW _costs AS
        SELECT variant, method, hash(case_id, scenario_number, start, x0) AS instance,
            CASE WHEN solved THEN greatest({cost}, 1) END AS cost FROM runs;
        CREATE OR REPLACE TABLE _best AS
        SELECT instance, min(cost) AS best FROM _costs
        GROUP BY 1 HAVING count(*) = {len(contenders)}"""
    )
    ((instances,),) = connection.execute("SELECT count(*) FROM _best").fetchall()
    counts = connection.execute(
        """SELECT variant, method, ceil(100 * cost / best - 1e-9) / 100, count(*)
        FROM _costs JOIN _best USING (instance) WHERE cost IS NOT NULL GROUP BY ALL ORDER BY ALL"""
    ).fetchall()
    curves = {}
    for contender in contenders:
        ratios, runs = (
            np.array([row[2:] for row in counts if row[:2] == contender]).reshape(-1, 2).T
        )
        curves[contender] = ratios, np.cumsum(runs) / max(instances, 1)
    return Profile(instances, curves)
