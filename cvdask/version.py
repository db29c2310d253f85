"""The version of the package. What is fitted again is decided by revisions, and not by this."""

__version__ = "0.2.0"
