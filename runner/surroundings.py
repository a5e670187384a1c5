"""A plug-in's method runs in its file's folder, with its siblings importable, as a model does."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from problems.arrays import Array
from problems.sources.folder import working_in
from problems.sources.model_file import Surroundings
from solvers.methods.method import Method
from solvers.methods.outside import Outside


def surrounded(method: Method, surroundings: Surroundings) -> Method:
    if not isinstance(method, Outside):
        return method

    def function(problem: Any, x0: Array) -> Any:
        view: Any = _AtHome(problem, os.getcwd())
        with surroundings():
            return method.function(view, x0)

    return replace(method, function=function)


class _AtHome:
    """A view of a problem whose functions go back to the model's own working folder."""

    def __init__(self, problem: Any, folder: str) -> None:
        self._problem, self._folder = problem, folder
        self.F, self.jacobian = self._at_home(problem.F), self._at_home(problem.jacobian)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_problem"), name)

    def _at_home(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def call(x: Any) -> Any:
            with working_in(self._folder):
                return function(x)

        return call
