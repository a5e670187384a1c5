# The paper's methods with our additions. The values are in solvers/options.py.
defaults:
  - preset_default
