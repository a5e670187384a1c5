"""A model or a method as it travels to a worker: by name, as source, or by cloudpickle."""

import pickle
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Literal

from problems.errors import InputError
from problems.library import ENTRIES
from problems.origins import is_library
from problems.sources.loading import Family
from runner.config import parameters
from runner.planning import bundle


@dataclass(frozen=True)
class Parcel:
    name: str
    kind: Literal["library", "file", "bundle", "pickle"]  # a "file" is on this machine
    origin: str = ""  # our own name for it, or the file's path
    location: str = ""  # the file's name in the bundle
    content: bytes = b""

    @staticmethod
    def of_model(source: Any, family: Family) -> "Parcel":
        if not isinstance(source, str | PathLike):
            return Parcel.pickled(family.name, family, "a model file")
        if fspath(source) in ENTRIES:
            return Parcel(family.name, "library", family.name)
        return Parcel(family.name, "file", str(Path(source).expanduser().resolve()))

    @staticmethod
    def pickled(name: str, value: Any, alternative: str) -> "Parcel":
        try:
            return Parcel(name, "pickle", content=_pickled(value))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(
                f"{name} cannot be sent to the workers ({error}); put it in {alternative}"
            ) from None

    def packed(self, opened: Iterable[str]) -> "Parcel":
        """A file as it is now, with the files that it has opened. Later edits do not reach it."""
        if self.kind != "file":
            return self
        content, location = bundle.pack(Path(self.origin), opened)
        return replace(self, kind="bundle", location=location, content=content)


def sent(value: Any) -> bytes:
    """Parameters, which may hold functions and objects of the user's, pickled for a worker."""
    opaque = "\\x00" in repr(parameters.plain(value, lambda _: "\0"))
    return (
        Parcel.pickled("a parameter", value, "the model").content if opaque else pickle.dumps(value)
    )


def _pickled(value: Any) -> bytes:
    """With the code of the user's own modules, which a worker cannot import."""
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    files = {
        name: vars(m).get("__file__")
        for name, m in sys.modules.copy().items()
        if hasattr(m, "__dict__")
    }
    theirs = [
        sys.modules[name]
        for name, file in files.items()
        if str(file).endswith(".py") and not is_library(file) and sys.modules[name].__name__ == name
        if name not in registered
    ]
    try:
        for module in theirs:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps(value))
    finally:
        for module in theirs:
            cloudpickle.unregister_pickle_by_value(module)
