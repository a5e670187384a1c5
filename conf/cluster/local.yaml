# One single-threaded worker per core of this machine, unless cluster.workers or
# cluster.address is set. A small sweep with these defaults starts no Dask cluster.
address: null
