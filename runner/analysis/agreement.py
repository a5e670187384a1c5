"""Whether the runs of one folder are repeated in another."""

from typing import Any

from runner.analysis.database import Database
from runner.places import Place

CLOSE = 1e-4  # relative, or absolute below 1; the points of two solved runs are not polished


def compare(first: Place, second: Place) -> list[dict[str, Any]]:
    """For each kind of agreement or difference, the number of runs and one of them."""
    with Database([first, second]) as database:
        return database.records(
            f"""SELECT CASE
                WHEN b.run_id IS NULL THEN 'missing'
                WHEN (a.status, a.k_total, a.f_evals, a.x) = (b.status, b.k_total, b.f_evals, b.x)
                    THEN 'identical'
                WHEN a.status <> b.status THEN 'another status'
                WHEN NOT a.solved OR (a.n = b.n AND coalesce(list_max(list_transform(
                    a.x, lambda v, i: abs(v - b.x[i]) / greatest(1, abs(v))
                )), 0) <= {CLOSE}) THEN 'same outcome'
                ELSE 'another solution' END AS kind,
                count(*) AS runs, min(a.run_id) AS example
            FROM (FROM runs WHERE variant = ?) a LEFT JOIN (FROM runs WHERE variant = ?) b
                USING (run_id)
            GROUP BY 1 ORDER BY 2 DESC""",
            *database.folders,
        )
