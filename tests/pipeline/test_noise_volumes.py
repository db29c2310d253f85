"""Tables that end where the signal does, before a run's last volumes of noise alone."""

import numpy as np
import pytest

import cvdask
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import Settings
from cvdask.pipeline import steps
from tests.io.scans import blocks, ingested, said, save, scan

CONFOUNDS = np.random.default_rng(1).normal(size=(43, 2))
NOISE = np.random.default_rng(2).normal(0, 20, (14, 12, 5, 3, 2)) @ [1, 1j]
SERIES = np.concatenate([scan(), NOISE.astype(np.complex64)], axis=3)
ENCODINGS = [{"mag": abs}, {"complex": np.asarray}, {"real": np.real, "imag": np.imag}]


@pytest.mark.parametrize("parts", ENCODINGS)
def test_tables_may_lack_the_noise_volumes_and_no_others(tmp_path, parts):
    files = {flag: save(tmp_path / f"{flag}.nii.gz", part(SERIES)) for flag, part in parts.items()}
    series = cvdask.read_series(**files)
    design = cvdask.build_design(series, regressor=blocks(40), confounds=CONFOUNDS[:40])
    assert np.flatnonzero(~design.valid).tolist() == [40, 41, 42]
    assert not said(design.notes, "Warning")
    design = cvdask.build_design(series, regressor=blocks(43), confounds=CONFOUNDS[:41])
    assert said(design.notes, "but the last 3 hold no signal") == 1
    with pytest.raises(cvdask.InputError, match=r"39 rows, but .* 43 volumes"):
        cvdask.build_design(series, regressor=blocks(43), confounds=CONFOUNDS[:39])


def test_a_table_that_lacks_volumes_with_signal_is_refused():
    series = cvdask.read_series(complex=scan(volumes=43), tr=2)
    with pytest.raises(cvdask.InputError, match=r"40 rows, but .* 43 volumes"):
        cvdask.build_design(series, regressor=blocks(43), confounds=CONFOUNDS[:40])


def test_a_spoilt_first_row_is_not_made_up_for_by_a_noise_volume(tmp_path):
    path = tmp_path / "confounds.csv"
    np.savetxt(path, CONFOUNDS[1:41], delimiter=",", header="about 1,0.5", comments="")
    series = cvdask.read_series(complex=SERIES[..., :41], tr=2)
    with pytest.raises(cvdask.InputError, match=r"Line 1 of .* has both text and numbers"):
        cvdask.build_design(series, regressor=blocks(41), confounds=path)


def test_the_effects_are_those_of_the_whole_tables_also_in_a_later_fit(tmp_path):
    given = {"mag": abs(SERIES), "tr": 2, "report": False}
    short = {"regressor": blocks(40), "confounds": CONFOUNDS[:40]}
    whole = cvdask.run(
        tmp_path / "a", **given, regressor=np.r_[blocks(40), 1, 1, 1], confounds=CONFOUNDS
    )
    later = steps.fit_unsaved(ResultPaths(tmp_path / "a"), None, Settings.parse(short), None).maps
    for maps in (cvdask.run(tmp_path / "b", **given, **short), later):
        assert np.allclose(maps["effect"], whole["effect"], atol=1e-3, equal_nan=True)


def test_motion_transforms_may_lack_the_noise_volumes(tmp_path):
    transforms = np.tile(np.eye(4), (40, 1, 1))
    transforms[20:, 1, 3] = 0.5
    given = {"mag": save(tmp_path / "a.nii", abs(SERIES))}
    motion = ingested(tmp_path, **given, motion_transforms=transforms)[0].motion
    assert np.allclose(np.abs(motion[:40, 1]), transforms[:, 1, 3])
    with pytest.raises(cvdask.InputError, match="39 transforms"):
        ingested(tmp_path, **given, motion_transforms=transforms[1:])
