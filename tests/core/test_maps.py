import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cvdask.core.maps import complete, declare_active


def test_fdr_keeps_the_longest_list_within_the_rate():
    probability = np.array([[0.7], [1.0], [0.9], [0.6], [0.99]])
    assert declare_active(probability, 0.5, 0.05).ravel().tolist() == [
        False,
        True,
        True,
        False,
        True,
    ]


@given(st.integers(0, 999), st.floats(0.001, 0.5))
def test_fdr_keeps_its_rate_and_its_floor(seed, rate):
    probability = np.random.default_rng(seed).beta(0.2, 0.2, (300, 2)).round(2).astype("float32")
    for column, active in zip(probability.T, declare_active(probability, 0.5, rate).T, strict=True):
        assert column[active].min() >= 0.5
        assert (1 - column[active]).mean() <= rate + 1e-6
        assert column[active].min() > column[~active].max()


def test_the_kind_of_response():
    columns = {
        "probability": [1, 1, 1, 0.1],
        "percent_change": [2, -2, 0.01, 0.1],
        "probability_magnitude": [1, 1, 0.1, 0.1],
        "probability_phase": [1, 0, 1, 0],
        "beta_real": [3, -1, 0, 0],
        "beta_imag": [4, -1e-9, -2, 0],
    }
    maps = complete({k: np.array(v)[:, None] for k, v in columns.items()}, 0.5, None, True)
    assert maps["response"].ravel().tolist() == [1, 2, 3, 0]
    assert maps["magnitude"][0] == 5
    np.testing.assert_allclose(maps["phase"][1:3].ravel(), [-np.pi, -np.pi / 2], rtol=1e-6)


def test_real_data_get_no_imaginary_parts():
    names = ("probability", "percent_change", "beta_real", "beta_imag", "rho_real", "rho_imag")
    columns = {name: np.full((2, 1), 0.0 if "imag" in name else -1.0) for name in names}
    maps = complete(columns, 0.5, None, is_complex=False)
    assert not {"beta_imag", "rho_imag", "phase"} & maps.keys()
    assert maps["magnitude"].tolist() == [[1], [1]]
