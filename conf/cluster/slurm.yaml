# Workers as SLURM jobs, through dask-jobqueue: pip install ".[slurm]". Adapt it with keys such as
# cluster.factory.queue=long, or in an experiment file.
workers: 16
timeout: 3600  # the jobs may wait in the queue
factory:
  _target_: dask_jobqueue.SLURMCluster
  cores: 8  # per job
  processes: 8
  memory: 16GB
  walltime: "04:00:00"  # a job that ends is replaced, so the sweep may take longer
  scheduler_options:
    dashboard_address: 127.0.0.1:0
