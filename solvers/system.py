"""Forwards the type that escapes are written against, from `solvers.steps.system`."""

from solvers.steps.system import System

__all__ = ["System"]
