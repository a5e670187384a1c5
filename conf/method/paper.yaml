# @package _global_
# The five methods of Kanzow's paper.
defaults:
  - semismooth
  - tunneling_classical
  - tunneling_exponential
  - filled_exponential
  - filled_rational
