"""Deciding what a sweep will run.

`inspection` turns settings into a `plan`, and looks at the user's code through `sandboxed`.
`resume` and `stored_solutions` compare a plan with what a folder holds, and `rerun` rebuilds a plan
from a folder.
"""
