# One single-threaded worker per core of this machine, unless cluster.workers or
# cluster.address is set.
address: null
