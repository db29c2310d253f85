"""Studies and benchmarks. Run one as `python -m workflows.FOLDER.NAME`."""
