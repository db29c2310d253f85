"""Arrays in, arrays out: designs, masks, parcels, and phase and motion correction."""
