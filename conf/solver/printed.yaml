# The algorithms as the paper prints them. The values are in solvers/options.py.
defaults:
  - preset_printed
