"""The version of the package, and the revisions of its method that decide what is refitted."""

__version__ = "0.1.0"

STEPS_REVISION = 2
"""Raised by a release in which the steps that all models share give other results."""

GROUP_REVISION = 3
"""The same for the group level: its resampling and its model."""
