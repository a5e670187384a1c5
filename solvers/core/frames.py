"""Results as pandas tables. pandas is imported only when one is asked for."""

from typing import Any

import numpy as np

from problems.validation import nearest


def of_result(result: Any, block: str | None) -> Any:
    pandas, problem = _pandas(), result.problem
    values = {"lower": problem.lower, "level": result.x, "upper": problem.upper, "F": result.f}
    if block is None:
        own = problem.labels.own
        return pandas.DataFrame(values, pandas.Index(own or problem.names, tupleize_cols=False))
    places = np.ravel(problem.select(np.arange(problem.n), block))
    labels = problem.indices.get(block) or [problem.names[i] for i in places]
    if block in problem.blocks and problem.blocks[block].axes:
        labels = problem.blocks[block].indices()
    if not len(places) and block not in problem.layout:
        raise KeyError(f"no block {block!r}; {nearest(block, problem.layout)}")
    return pandas.DataFrame({k: v[places] for k, v in values.items()}, pandas.Index(labels))


def of_results(results: Any) -> Any:
    return _pandas().DataFrame(flattened(results.columns()))


def table(rows: dict[Any, list[Any]], header: list[str]) -> Any:
    return _pandas().DataFrame(list(rows.values()), list(rows), header)


def flattened(groups: dict[str, dict[str, Any]]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for prefix, group in groups.items():
        for name, values in group.items():
            columns[prefix + name if name in columns else name] = values
    return columns


def _pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas; install it with pip install pandas") from None
    return pandas
