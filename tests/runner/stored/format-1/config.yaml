problem:
- billups
- obstacle
method:
- semismooth
- auto
starts:
  kind: listed
  count: null
  spread: 1.0
  file: null
solver:
  tol: 1.0e-06
  max_iterations: null
  time_limit: 600.0
  rho: 1.0e-10
  p: 2.1
  beta: 0.5
  sigma: 0.0001
  delta: 1.0e-08
  max_direction: 100000000.0
  gamma: 0.9
  penalty: 0.05
  memory: 5
  min_step: 0.0001
  patience: 20
  damped: true
  scaling: rows
  bounds: clip
  give_up: true
  strict: true
cluster:
  workers: null
  address: null
  timeout: 5.0
  factory: {}
  tls_ca_file: null
  tls_cert: null
  tls_key: null
params:
  size: 2
seed: 0
history: full
out: tests/runner/stored/format-1
dry_run: false
