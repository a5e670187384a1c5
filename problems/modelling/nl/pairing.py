"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.importers.nl import FOR_NAMES as FOR_NAMES
from problems.importers.nl import Pairing as Pairing
from problems.importers.nl import Incidence as Structure
