"""The steps from files to maps: ingest, fit, export and report."""
