"""Studies and benchmarks. Run one as `python -m workflows.NAME`."""
