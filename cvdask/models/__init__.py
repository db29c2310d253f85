"""The models. Each takes arrays and a seed, and returns arrays."""

WANG_2023 = {
    "Wang et al., 2023": "Wang Z, Rowe DB, Li X, Brown DA (2023). Efficient fully Bayesian "
    "approach to brain activity mapping with complex-valued fMRI data. arXiv:2310.18536.",
}
STEPHENS_2017 = {
    "Stephens, 2017": "Stephens M (2017). False discovery rates: a new deal. Biostatistics 18(2), "
    "275–294.",
}
