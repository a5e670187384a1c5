"""The results folder, on a disk (`folder`) or in an object store (`bucket`).

It holds a `manifest`, and two Parquet datasets, runs/ and history/, made of `parts` with the
declared `columns`. `keys` names cases and runs, and a `fingerprint` tells if a model has changed.
All reading goes through `reader`, and all writing through `writer`.
"""
