"""Many subjects: a BIDS folder in, a BIDS derivative out."""
