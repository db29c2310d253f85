"""Group designs from a study's own tables."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import cvdask
from cvdask.cli import execute
from cvdask.study.group.status import group_status
from cvdask.study.status import study_status
from tests.study.studies import small_run, write_run
from workflows.scoring import classification

PATIENTS, LATER = np.zeros((2, 12, 12, 1), bool)
PATIENTS[1:6, 1:6] = LATER[7:11, 5:11] = True
TABLE = "participant_id\tgroup\tage\n" + "".join(
    f"sub-{n}\t{n % 2}\t{'n/a' if n == 6 else 20 + n * n}\n" for n in range(7)
)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """Seven subjects, of whom the odd ones respond in one region. All do in a second, later."""
    root, run = tmp_path_factory.mktemp("analyses"), small_run(volumes=60)
    random = np.random.default_rng(0)
    for subject, later in np.ndindex(7, 2):
        change = 4 * (PATIENTS * (subject % 2) + LATER * later)[..., None] * run.regressor
        series = (50 + change + random.normal(size=change.shape)).astype("c8")
        name = f"sub-{subject}_ses-{later + 1}_task-tap_space-MNI"
        func = write_run(root / "bids", name, replace(run, series=series), ["mag"])
        (func.parents[1] / f"sub-{subject}_sessions.tsv").write_text(
            "session_id\tdrug\nses-1\tnone\nses-2\treal\n"
        )
    (root / "bids/participants.json").write_text('{"group": {"Levels": {"0": "a", "1": "b"}}}')
    cvdask.fit_bids(root / "bids", root / "out", report=False, motion_correction=False)
    return root / "bids", root / "out"


@pytest.fixture(autouse=True)
def table(folders):
    (folders[0] / "participants.tsv").write_text(TABLE)


def fit(folders, **settings):
    return cvdask.fit_bids(*folders, level="group", **{"report": False} | settings)


def found(store, name, truth):
    maps = xr.open_zarr(store)
    return classification(truth, maps["active"].sel(condition=name).values)["f1"]


def states(out):
    return {each.layout.maps: each.state for each in group_status(out, study_status(out))}


def test_analyses_live_side_by_side_and_follow_their_table(folders):
    plain = fit(folders, session=1)
    (groups,) = fit(folders, session=1, formula="group + age", analysis="patients", report=True)
    assert groups.name == "ses-1_task-tap_space-MNI_analysis-patients_maps.zarr"
    condition = xr.open_zarr(plain[0])["condition"].item()
    assert found(groups, f"{condition}: group[T.1]", PATIENTS) >= 0.9
    assert xr.open_zarr(groups)["subjects"].max() == 6
    page = groups.with_name(groups.name.replace("maps.zarr", "report.html"))
    assert "with no &#39;age&#39;: sub-6" in page.read_text()
    assert page.name in (folders[1] / "index.html").read_text()
    assert [states(folders[1])[store] for store in (*plain, groups)] == ["done", "done"]

    (folders[0] / "participants.tsv").write_text(TABLE.replace("n/a", "50"))
    assert [states(folders[1])[store] for store in (*plain, groups)] == ["done", "outdated"]
    fit(folders, session=1, formula="group + age", analysis="patients")
    assert xr.open_zarr(groups)["subjects"].max() == 7


@pytest.mark.parametrize(
    ("formula", "contrast"),
    [("group * session", "session[2] - session[1]"), ("drug", "real - none")],
)
def test_a_formula_that_draws_on_the_sessions_pairs_them(folders, formula, contrast):
    (store,) = fit(folders, formula=formula, group_contrast=f"change={contrast}")
    assert store.name.startswith("task-tap_space-MNI_analysis-")
    maps = xr.open_zarr(store)
    assert found(store, maps["condition"].values[-1], LATER) >= 0.9
    design = json.loads(maps.attrs["group_design"])
    assert (design["subjects"], design["rows"][:2]) == (7, ["sub-0_ses-1", "sub-0_ses-2"])


@pytest.mark.parametrize("out", ["out", "not-yet-fitted"])
def test_a_dry_run_checks_the_design(folders, out, capsys):
    words = ["batch", str(folders[0]), str(folders[1].with_name(out)), "group", "--dry-run"]
    assert execute([*words, "--formula", "session + age"]) == 0
    assert "would have 6 subjects in 12 sessions" in capsys.readouterr().out
    assert execute([*words, "--formula", "sex"]) == 2
    assert "'sex', which is not a column of" in capsys.readouterr().err
    assert execute([*words, "--analysis", "../up"]) == 2
