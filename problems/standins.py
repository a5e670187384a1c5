"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.trace_context import ParameterTracer as Tracer
from problems.trace_context import TRACER as TRACER
from problems.trace_context import resolved as resolved
