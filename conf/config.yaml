# The keys and their defaults come from runner/settings.py and solvers/options.py. Each library
# problem, suite and method is an option of its group too, registered by runner/config.py.
defaults:
  - equisweep_schema
  - _self_
  - problem: hard
  - method: auto
  - starts: listed
  - solver: default
  - cluster: local
