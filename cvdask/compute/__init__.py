"""Task graphs and clusters: the only package that imports Dask."""
