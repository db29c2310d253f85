"""What people look at: NIfTI maps, pictures and the report."""
