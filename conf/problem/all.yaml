# @package _global_
# The whole library.
defaults:
  - hard
  - classics
