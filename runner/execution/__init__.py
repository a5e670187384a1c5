"""Running a plan, and surviving what goes wrong.

On the client, `execute` opens the folder, and `dispatch` feeds chunks as `tasks` to the `workers`
of a Dask `cluster`, or to a `pool` if the sweep is small; `sizing` says how large they are. In a
sandbox, `solving` solves each chunk, and `rows` turns it into tables.
"""
