"""A model as it travels to a worker: by name from the library, as source, or by cloudpickle."""

import pickle
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from problems.errors import InputError
from problems.library import ENTRIES
from problems.origins import is_library
from problems.sources import loading
from problems.sources.loading import Family
from runner.planning import bundle


@dataclass(frozen=True)
class Model:
    name: str
    kind: str  # "library", "file" on this machine, "bundle" or "pickle"
    origin: str = ""  # the library's name for it, or the file's path
    location: str = ""  # the file's name in the bundle
    content: bytes = b""

    @staticmethod
    def of(source: Any, family: Family) -> "Model":
        if not isinstance(source, str | PathLike):
            return Model(family.name, "pickle", content=_pickled(family))
        if fspath(source) in ENTRIES:
            return Model(family.name, "library", family.name)
        return Model(family.name, "file", str(Path(source).expanduser().resolve()))

    def packed(self, opened: Iterable[str]) -> "Model":
        """A file as it is now, with the files that it has opened. Later edits do not reach it."""
        if self.kind != "file":
            return self
        content, location = bundle.pack(Path(self.origin), opened)
        return replace(self, kind="bundle", location=location, content=content)

    def family(self, scratch: Path) -> Family:
        if self.kind == "pickle":
            family: Family = pickle.loads(self.content)
            return family
        if self.kind == "bundle":
            bundle.unpack(self.content, scratch)
            return loading.family(scratch / self.location)
        return loading.family(self.origin)


def _pickled(family: Family) -> bytes:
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
        return bytes(cloudpickle.dumps(family))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"{family.name} cannot be sent to the workers ({error}); put it in a model file"
        ) from None
    finally:
        for module in theirs:
            cloudpickle.unregister_pickle_by_value(module)
