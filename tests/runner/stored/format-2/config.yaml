problem: []
method:
- auto
plugins: []
starts:
  kind: listed
  count: null
  spread: 1.0
  file: null
solver:
  tol:
  - 1.0e-06
  - 1.0e-08
  max_iterations: null
  time_limit: 600.0
  rho: 1.0e-10
  p: 2.1
  beta: 0.5
  sigma: 0.0001
  delta: 1.0e-08
  max_direction: 100000000.0
  gamma: 0.9
  filled_r: 1.0
  filled_rho: 10.0
  theta: null
  filled_steps: 3
  filled_stride: 0.25
  wolfe_decrease: 0.0001
  wolfe_curvature: 0.4
  pole_strength: 1.0
  tunneling_steps: 10
  settling_steps: 30
  near_radius: 1.0
  middle_radius: 3.0
  far_radius: 10.0
  penalty: 0.05
  memory: 5
  min_step: 0.0001
  patience: 20
  damped: true
  scaling: rows
  bounds: clip
  give_up: true
  strict: true
  rtol: 0.0
  local: false
  linear_solver: auto
cluster:
  workers: 1
  address: null
  timeout: 5.0
  factory: {}
  adapt: false
  tls_ca_file: null
  tls_cert: null
  tls_key: null
params: {}
scenarios:
  source: table
  count: null
seed: 0
history: scalars
out: format-2
dry_run: false
