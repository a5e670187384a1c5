"""Merging a finished sweep's small parts into large ones.

The large part is put in place before its sources are removed. Meanwhile our readers take it for
them, since it covers their ranges.
"""

from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq

from problems.errors import InputError
from runner.storage.drafts import Receipt
from runner.storage.folder import Folder
from runner.storage.parts import DATASETS, Part
from runner.storage.reader import Reader
from runner.storage.writer import remove

TARGET_BYTES = 2**27  # of a part's two files
FEW = 4  # small parts, which are left as they are


@dataclass(frozen=True)
class Merge:
    part: Part
    sources: dict[str, list[str]]  # by dataset

    def draft(self, folder: Folder) -> Receipt:
        def read(dataset: str, name: str) -> object:
            content = pa.BufferReader(folder.read(f"{dataset}/{name}"))
            try:
                return pq.ParquetFile(content).read(use_threads=False).replace_schema_metadata()
            except (pa.ArrowInvalid, OSError):
                raise InputError(
                    f"{folder}/{dataset}/{name} is damaged; remove runs/{name}, and resume"
                ) from None

        pieces = {
            d: map(read, [d] * len(names), names) for d, names in self.sources.items() if names
        }
        return Receipt.of(folder, self.part, pieces)

    def finish(self, folder: Folder, receipt: Receipt) -> None:
        folder.rename(receipt.drafts)
        for name in self.sources["runs"]:
            remove(folder, name)


def merges(stored: Reader) -> list[Merge]:
    """Only parts with the same version and the same columns go together."""
    layouts = {
        (d, n): k for d in DATASETS for k, (_, ns) in enumerate(stored.layouts(d)) for n in ns
    }
    sizes = {p.name: sum(stored.sizes[d].get(p.name, 0) for d in DATASETS) for p in stored.parts}
    small = [part for part in stored.parts if part.ranges and sizes[part.name] < TARGET_BYTES / 4]
    groups: dict[object, list[list[Part]]] = {}
    filled: dict[object, int] = {}
    for part in small if len(small) > FEW else ():
        kind = part.version, *(layouts.get((dataset, part.name)) for dataset in DATASETS)
        if filled.get(kind, TARGET_BYTES) >= TARGET_BYTES:
            groups.setdefault(kind, []).append([])
            filled[kind] = 0
        groups[kind][-1].append(part)
        filled[kind] += sizes[part.name]
    return [
        Merge(
            replace(Part.of(r for part in group for r in part.ranges), version=group[0].version),
            {d: [part.name for part in group if (d, part.name) in layouts] for d in DATASETS},
        )
        for several in groups.values()
        for group in several
        if len(group) > 1
    ]
