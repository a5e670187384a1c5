"""Grouping the solved runs of a sweep into distinct solutions, without the model.

Each run stores a refined point, `location`, and its relative uncertainty, `blur`. Two runs have
the same solution by the rule that `find_all` uses. There may be millions of runs, so DuckDB first
sorts them into bins finer than their blur, and only one point of each bin comes to Python.

Runs gather at an isolated solution, but scatter along a continuum. So if singular solutions lie
far apart, and several were reached only once, they count as continua: one for each set of
variables that F holds at their bounds.

The tables, in the order in which they are made:

    _cases      a number k for each problem with its parameters, and its tolerance
    _floors     for runs with no `location`, the size below which a variable is noise about 0
    _bins       each solved run's bin, and its projection on one fixed direction
    _continua   the cases whose singular solutions scatter along that direction
    _patches    a patch is one bin of isolated solutions, or one whole continuum
    _groups     the patches joined with their neighbours: these are the solutions
"""

import duckdb
import numpy as np
import pyarrow as pa

from runner.storage.manifest import Manifest
from solvers.refinement import ZERO, groups

CASE = "variant, case_id, scenario_number"  # what the runs of one problem share
GRAIN = 1e-4  # the relative scatter of unpolished points; or 100 times the tolerance, if more

# Runs that predate `location` have only x, in which noise about 0 must be told from small values.
# A variable is clear of 0 if its values recur and keep one sign and order of size. Any other is
# compared absolutely below a floor: the size of its values or its starts, up to 1.
FLOORS = f"""CREATE TABLE _floors AS
    SELECT k, list(floor ORDER BY j) AS floors FROM (
        SELECT k, j, CASE
            WHEN (min(v) > 1e-3 * max(v) OR max(v) < 1e-3 * min(v)) AND min(v) * max(v) > 0
                AND 2 * count(DISTINCT round(ln(abs(v) + {ZERO}) / grain)) <= count(*) THEN {ZERO}
            ELSE least(1, greatest(max(abs(v)), coalesce(nullif(avg(abs(v0)), 0), 1))) END AS floor
        FROM (
            SELECT k, grain, generate_subscripts(x, 1) AS j, unnest(x) AS v, unnest(x0) AS v0
            FROM runs JOIN _cases USING ({CASE}) WHERE solved AND blur IS NULL
        ) GROUP BY k, j
    ) GROUP BY k"""


def create(
    connection: duckdb.DuckDBPyConnection, manifests: dict[str, Manifest], keys: str
) -> None:
    """Create the views `solutions` and `reached`. `keys` are the columns that name a case."""
    cases = [
        {"variant": variant, "case_id": key, "tol": tol, "grain": grain}
        for variant, manifest in manifests.items()
        for tol in [float(manifest["settings"]["solver.tol"])]
        for grain in [float(np.clip(100 * tol, GRAIN, 0.03))]
        for key in manifest["cases"]
    ]
    connection.register("_grains", pa.Table.from_pylist(cases))
    connection.execute(
        f"""CREATE TABLE _cases AS SELECT *, row_number() OVER (ORDER BY {CASE}) AS k
        FROM (SELECT DISTINCT {CASE} FROM runs) JOIN _grains USING (variant, case_id)"""
    )
    connection.execute(FLOORS)
    connection.execute(
        f"""CREATE VIEW _points AS
        SELECT k, run_id, kept_start, residual, n, grain, floors,
            coalesce(location, x) AS point, coalesce(blur, 2 * grain) AS blur,
            CASE WHEN singular
                THEN hash(coalesce(pinned, list_transform(f, lambda v: abs(v) > tol)))
            END AS pinned
        FROM runs JOIN _cases USING ({CASE}) LEFT JOIN _floors USING (k) WHERE solved;
        CREATE TABLE _bins AS
        SELECT k, run_id, kept_start, residual, pinned,
            hash(list_transform(u, lambda v: round(v / width)::BIGINT), width) AS bin,
            list_sum(list_transform(u, lambda v, i: v * sin(i * i))) / sqrt(n) / grain AS projection
        FROM (
            SELECT *, pow(2, floor(log2(blur)) - 1) AS width,
                list_transform(point, lambda v, i: sign(v) * (
                    ln(abs(v) + coalesce(floors[i], {ZERO})) - ln(coalesce(floors[i], {ZERO}))
                )) AS u
            FROM _points
        );
        CREATE TABLE _continua AS
        SELECT k FROM (
            SELECT k, count(*) AS runs, min(projection) AS projection
            FROM _bins WHERE pinned IS NOT NULL GROUP BY k, round(projection)
        ) GROUP BY k HAVING max(projection) - min(projection) > 10
            AND (count(*) FILTER (runs = 1) >= 2 OR count(*) >= 20);
        CREATE VIEW _members AS
        SELECT c.k, run_id, kept_start, residual, w.k IS NULL AS isolated,
            CASE WHEN w.k IS NULL THEN bin ELSE xor(c.pinned, 1) END AS patch
        FROM _bins c LEFT JOIN _continua w ON c.k = w.k AND pinned IS NOT NULL;
        CREATE TABLE _patches AS
        SELECT k, patch, isolated, count(*) AS runs,
            count(*) FILTER (kept_start) AS kept_start_runs,
            min(residual) AS best, arg_min(run_id, (residual, run_id)) AS run_id
        FROM _members GROUP BY k, patch, isolated"""
    )
    connection.register("_labels", _labels(connection))
    connection.execute(
        f"""CREATE TABLE _groups AS
        SELECT *, row_number() OVER (PARTITION BY k ORDER BY runs DESC, run_id) AS solution FROM (
            SELECT k, label, isolated, sum(runs)::BIGINT AS runs,
                sum(kept_start_runs)::BIGINT AS kept_start_runs,
                arg_min(run_id, (best, run_id)) AS run_id
            FROM _patches JOIN _labels USING (k, patch) GROUP BY k, label, isolated
        );
        CREATE TABLE _solutions AS
        SELECT {keys}, solution, runs, kept_start_runs, isolated, x, f, residual, run_id, case_id,
            COLUMNS('^(own|output)_')
        FROM _groups JOIN _cases USING (k) JOIN runs USING ({CASE}, run_id)
        ORDER BY {keys}, solution;
        CREATE VIEW solutions AS SELECT * EXCLUDE (own_names, own_lower, own_upper) FROM _solutions;
        CREATE VIEW reached AS
        SELECT variant, m.run_id, solution
        FROM _members m JOIN _labels USING (k, patch) JOIN _groups USING (k, label)
            JOIN _cases USING (k)"""
    )


def _labels(connection: duckdb.DuckDBPyConnection) -> pa.Table:
    """Return a label for each patch. Patches of one case with the same solution share a label."""
    patches: pa.Table = connection.sql(
        """SELECT k, patch, isolated, point, blur, floors
        FROM _patches JOIN _points USING (k, run_id) ORDER BY k, patch"""
    ).to_arrow_table()
    case, isolated = patches["k"].to_numpy(), patches["isolated"].to_numpy()
    points, blur = patches["point"].to_numpy(), patches["blur"].to_numpy()
    labels = np.arange(len(patches))  # a continuum keeps a label of its own
    chosen = np.flatnonzero(isolated)
    for some in np.split(chosen, np.flatnonzero(np.diff(case[chosen])) + 1):
        if len(some) > 1:
            floor = np.array(patches["floors"][some[0]].as_py() or ZERO)
            labels[some] = some[groups(np.stack(points[some]), blur[some], floor)]
    return patches.select(["k", "patch"]).append_column("label", pa.array(labels))
