"""Our packages have everyday names, so a user's own `solvers.py` can come before ours on the path.

This module stands apart from them, so that it can be found when they cannot.
"""

from importlib.util import find_spec
from pathlib import Path


def check(*packages: str) -> None:
    """Raise ImportError, naming the file, if something else has taken the place of a package."""
    for package in packages:
        spec = find_spec(package)
        if spec is None:
            continue
        found = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), package))
        if not (found.name == "__init__.py" and found.with_name("py.typed").exists()):
            found = found.parent if found.name == "__init__.py" else found
            raise ImportError(
                f"{found} hides equisweep's own package {package!r}; rename it", name=package
            )
