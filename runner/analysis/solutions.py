"""Grouping solved runs into distinct solutions, from their stored points alone.

Points are compared as u = asinh(x / unit), which measures large entries relatively and small ones
absolutely. DuckDB sorts the runs into bins of a fine grid in u, and only one point per bin comes
to Python, where neighbouring bins are joined.

Runs gather at an isolated solution, and scatter along a continuum. So if several bins of singular
solutions were reached only once, the singular solutions count as continua: one for each set of
variables that F pins at their bounds. A patch is one bin of isolated solutions, or one continuum.
"""

import duckdb
import numpy as np
import pyarrow as pa
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from problems.arrays import Array
from runner.storage.manifest import Manifest

GRAIN = 1e-4  # in u; or 100 times the tolerance, if that is more


def chained(points: Array, grain: float) -> Array:
    """A label for each point, shared by points that steps of at most `grain` join."""
    pairs = KDTree(points).query_pairs(grain, p=np.inf, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    return connected_components(graph, directed=False)[1]


def create(
    connection: duckdb.DuckDBPyConnection, manifests: dict[str, Manifest], keys: str
) -> None:
    """Make the views `solutions` and `reached`. `keys` are the columns that name a case."""
    cases = [
        {"variant": variant, "case_id": key, "unit": case["unit"], "tol": tol, "grain": grain}
        for variant, manifest in manifests.items()
        for tol in [float(manifest["settings"]["solver.tol"])]
        for grain in [float(np.clip(100 * tol, GRAIN, 0.03))]
        for key, case in manifest["cases"].items()
    ]
    connection.register("_cases", pa.Table.from_pylist([c | {"k": k} for k, c in enumerate(cases)]))
    connection.execute(
        """CREATE TABLE _bins AS
        SELECT k, run_id, kept_start, residual,
            hash(list_transform(u, lambda v: round(v)::BIGINT)) AS bin,
            CASE WHEN singular THEN hash(list_transform(f, lambda v: abs(v) > tol)) END AS pinned,
            list_sum(list_transform(u, lambda v, i: v * sin(i * i))) / sqrt(n) AS projection
        FROM (
            SELECT *, list_transform(x, lambda v: asinh(v / unit) / grain) AS u
            FROM runs JOIN _cases USING (variant, case_id) WHERE solved
        );
        CREATE TABLE _continua AS
        SELECT k FROM (
            SELECT k, count(*) AS runs, min(projection) AS projection
            FROM _bins WHERE pinned IS NOT NULL GROUP BY k, bin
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
        CREATE TABLE solutions AS
        SELECT {keys}, solution, runs, kept_start_runs, isolated, x, f, residual, run_id, case_id
        FROM _groups JOIN _cases USING (k) JOIN runs USING (variant, case_id, run_id)
        ORDER BY {keys}, solution;
        CREATE VIEW reached AS
        SELECT variant, m.run_id, solution
        FROM _members m JOIN _labels USING (k, patch) JOIN _groups USING (k, label)
            JOIN _cases USING (k)"""
    )


def _labels(connection: duckdb.DuckDBPyConnection) -> pa.Table:
    """For each patch, a label that it shares with its neighbours in the same case."""
    patches: pa.Table = connection.sql(
        """SELECT k, patch, isolated, n, list_transform(x, lambda v: asinh(v / unit) / grain) AS u
        FROM _patches JOIN _cases USING (k) JOIN runs USING (variant, case_id, run_id)"""
    ).to_arrow_table()
    size, isolated = patches["n"].to_numpy(), patches["isolated"].to_numpy()
    labels = -1 - np.arange(len(patches))  # a continuum keeps a label of its own
    for n in np.unique(size[isolated]):
        chosen = np.flatnonzero(isolated & (size == n))
        some = patches.take(chosen).combine_chunks()
        u = some["u"].chunk(0).flatten().to_numpy().reshape(-1, n)
        labels[chosen] = chained(np.column_stack([10.0 * some["k"].to_numpy(), u]), 2.0)
    return patches.select(["k", "patch"]).append_column("label", pa.array(labels))
