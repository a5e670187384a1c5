"""The solution methods, one to a file. `registry` knows them by name."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from solvers.methods.registry import METHODS, escaping

__all__ = ["METHODS", "escaping"]


def __getattr__(name: str) -> Any:
    """Load the registry on first use, so that importing one method does not import them all."""
    if name in __all__:
        from solvers.methods import registry

        return getattr(registry, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
