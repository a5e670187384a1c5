# The keys and their defaults are in runner/config/settings.py and solvers/options.py. Each library
# problem, suite and method is an option of its group too.
defaults:
  - problem: hard
  - method: auto
  - starts: listed
  - solver: default
  - cluster: local
