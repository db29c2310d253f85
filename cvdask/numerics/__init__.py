"""What compiled kernels share: the compile cache, fast functions and random streams."""
