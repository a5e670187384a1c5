"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.analysis.refinement import locate_results as of_runs
from solvers.analysis.refinement import CONDITION as CONDITION
from solvers.analysis.refinement import PRESSED as PRESSED
from solvers.analysis.refinement import polish as polish
from solvers.analysis.refinement import locate as locate
