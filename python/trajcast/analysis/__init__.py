"""Compares a forecast with reference MD, and gives a verdict. docs/validate.md is the manual."""

from trajcast.analysis.checks import Validation
from trajcast.analysis.run import Speed
from trajcast.analysis.scoring import Check
from trajcast.analysis.settings import Limits, Settings, TrajectoryOptions
from trajcast.analysis.structure import Dihedral
from trajcast.analysis.validation import make_reference, validate

__all__ = [
    "Check",
    "Dihedral",
    "Limits",
    "Settings",
    "Speed",
    "TrajectoryOptions",
    "Validation",
    "make_reference",
    "validate",
]
