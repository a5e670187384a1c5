"""Looking at each method before a sweep: how it travels, and how to tell if it is edited."""

import os
from contextlib import closing, suppress
from pathlib import Path

from problems.errors import InputError
from runner.config import hashes, plugins
from runner.config.settings import Settings
from runner.planning import bundle
from runner.planning.parcels import Parcel
from runner.sandbox.process import Failure, Sandbox
from runner.storage.manifest import MethodEntry
from solvers.algorithms.outside import Outside
from solvers.methods import BUILT_IN, named

REHEARSAL_SECONDS = 2.0


def survey(settings: Settings) -> tuple[list[Parcel], dict[str, MethodEntry]]:
    """A parcel for each method, and an entry for each outside one. Raises InputError."""
    homes = plugins.load(settings.plugins)
    parcels, entries = {}, {}
    for name in settings.method:
        method = named(name)
        if name in BUILT_IN:
            parcels[name] = Parcel(name, "library", name)
        elif name not in homes:
            parcels[name] = Parcel.pickled(name, method, "a file, and name that in plugins=")
            code = hashes.of_object(method.function if isinstance(method, Outside) else method)
            entries[name] = MethodEntry(source="", code=code, files={})
    for path in {homes[name] for name in settings.method if name not in parcels}:
        names = [name for name in settings.method if homes.get(name) == path]
        packed, entry = _plugin(path.resolve(), names)
        parcels |= {parcel.name: parcel for parcel in packed}
        entries |= dict.fromkeys(names, entry)
    return [parcels[name] for name in settings.method], entries


def _plugin(path: Path, names: list[str]) -> tuple[list[Parcel], MethodEntry]:
    """These methods of one file, which share a bundle."""
    opened = []
    with closing(Sandbox("runner.planning.probing")) as sandbox:
        for name in names:
            parcel = Parcel(name, "file", str(path))
            try:
                opened.append(sandbox.call("load", parcel, suspect=path.name))
            except Failure as failure:
                raise InputError(f"cannot load the method {name}: {failure.message}") from None
            with suppress(Failure):  # a crash or a hang costs only the runs in which it happens
                opened.append(sandbox.call("rehearse", parcel, REHEARSAL_SECONDS))
    read, written = (set().union(*files) for files in zip(*opened, strict=True))
    files = {
        Path(os.path.relpath(file, path.parent)).as_posix(): hashes.of_file(file)
        for file in sorted(bundle.needed(path, read))
        if file != path and str(file) not in written  # a log of its own is no edit
    }
    content, location = bundle.pack(path, read)
    parcels = [Parcel(name, "bundle", str(path), location, content) for name in names]
    return parcels, MethodEntry(source=str(path), code=hashes.of_file(path), files=files)
