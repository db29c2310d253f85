"""Bayesian activation maps from complex-valued task fMRI."""
