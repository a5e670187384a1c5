"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.analysis.refinement import ZERO as ZERO
from solvers.analysis.refinement import SAME as SAME
from solvers.analysis.refinement import groups as groups
