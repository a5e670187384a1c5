"""A part whose files are written, by the client or by a worker, but are not yet in their place."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa

from runner.storage import columns
from runner.storage.columns import Tables
from runner.storage.folder import Folder
from runner.storage.keys import Range
from runner.storage.manifest import Manifest
from runner.storage.parts import DATASETS, EMPTY, Part


@dataclass(frozen=True)
class Receipt:
    drafts: dict[str, str]  # by their final names, in the order of publishing

    @staticmethod
    def of(folder: Folder, part: Part, pieces: Mapping[str, Iterable[pa.Table]]) -> "Receipt":
        """Write these tables, by dataset."""
        drafts = {}
        for dataset in filter(pieces.__contains__, DATASETS):
            with folder.drafting() as (drafts[f"{dataset}/{part.name}"], file):
                part.write(file, pieces[dataset])
        return Receipt(drafts)


def drafted(folder: Folder, manifest: Manifest, finished: Mapping[Range, Tables]) -> Receipt:
    """With no runs, this is the empty part."""
    part, none = Part.of(finished), [Tables(pa.table({}), pa.table({}))]
    pieces = {}
    for dataset in DATASETS:
        several = [getattr(tables, dataset) for tables in finished.values() or none]
        if len(rows := columns.joined(several, dataset, manifest)) or part.name == EMPTY:
            pieces[dataset] = [rows]
    return Receipt.of(folder, part, pieces)
