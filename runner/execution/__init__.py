"""Running a plan on a Dask cluster, and surviving what goes wrong.

On the client, `execute` opens the folder and a `cluster`, and `dispatch` feeds chunks to it as
`tasks`. In a worker's sandbox, `solving` solves each chunk, and `rows` turns it into tables.
"""
