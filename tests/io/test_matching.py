"""Which row of a design goes with each map, and what the maps' files must be."""

import json
import random

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import cvdask
from cvdask.core.notes import Notes
from cvdask.io.nifti.effects import open_stack
from cvdask.io.tables.matching import Maps, match_rows
from cvdask.io.tables.participants import read_subjects_table

AFFINE = np.array([[2.0, 0, 0, -3], [0, 3, 0, 5], [0, 0, 4, 1], [0, 0, 0, 1]])
GLOBBED = sorted(range(1, 13), key=str)


def rows_of(files, table, notes=None, variables=("group",)):
    notes = Notes() if notes is None else notes
    table = read_subjects_table(pd.DataFrame(table), "design", ["participant_id"], notes)
    return match_rows(Maps(files, files), table, variables, notes)


def save(path, values=None, affine=AFFINE, **header):
    values = np.arange(1.0, 25).reshape(2, 3, 4) if values is None else values
    image = nib.Nifti1Image(values.astype("f4"), affine)
    for key, value in header.items():
        image.header[key] = value
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return str(path)


PATHS = (
    "sub-{n:02}/ses-{t}/sub-{n:02}_ses-{t}_effect.nii",
    "s{n}/{time}/con_0001.nii",
    "run1/Subject{n:03}_{time}.nii.gz",
    "{n}/session{t}/cope1.nii",
)
LABELS = ("sub-{:02}", "{}", "{:03}", "{}.0", "s{}", "S{:02}", "Subject_{}")
COLUMNS = ("participant_id", "Subj", "Subject ID", "SUBJECT", "ID", "Proband")


def test_a_shuffled_and_respelt_group_gives_the_clean_result_or_a_refusal(tmp_path):
    cells = [(n, t) for n in range(1, 13) for t in (1, 2)]
    values = np.random.default_rng(0).normal(size=(len(cells), 4, 4, 2)).astype("f4")
    clean = pd.DataFrame(
        [(n, t, ("pre", "post")[t - 1], "ab"[n > 5]) for n, t in cells],
        columns=["subject", "session", "time", "group"],
    )
    files = {
        path: [
            save(tmp_path / path.format(n=n, t=t, time=time), own)
            for (n, t), time, own in zip(cells, clean["time"], values, strict=True)
        ]
        for path in PATHS
    }

    def fit(effects, table, formula):
        maps = cvdask.fit_group(effects, design=table, formula=formula, permutations=0, alpha=1)
        return np.stack([maps["effect"], maps["effect_variance"]])

    designs = {"group": np.arange(0, len(cells), 2), "group * time": np.arange(len(cells))}
    wanted = {
        formula: fit(np.moveaxis(values[kept], 0, 3), clean.iloc[kept], formula)
        for formula, kept in designs.items()
    }
    rng, refused = random.Random(0), []
    for _ in range(60):
        path, label, column, formula = map(rng.choice, (PATHS, LABELS, COLUMNS, list(designs)))
        maps, rows = (rng.sample(list(designs[formula]), len(designs[formula])) for _ in "ab")
        table = clean.assign(subject=clean["subject"].map(label.format)).iloc[rows]
        try:
            found = fit(
                [files[path][at] for at in maps], table.rename(columns={"subject": column}), formula
            )
        except cvdask.InputError:
            refused.append(column)
        else:
            np.testing.assert_allclose(found, wanted[formula], atol=1e-5, err_msg=f"{path} {table}")
    assert set(refused) <= {"ID", "Proband"}


@pytest.mark.parametrize(
    ("path", "column", "cell"),
    [
        ("s{}/con_0001.nii", "participant_id", "s{}"),
        ("s{}/con_0001.nii", "Proband", "s{}"),
        ("1{:02}/run2/con_0002.nii", "subject", "1{:02}"),
        ("/new/x{}/beta.nii.gz", "InputFile", "C:\\old\\x{}\\beta.nii"),
    ],
)
def test_globbed_files_find_their_rows(path, column, cell):
    table = {column: [cell.format(n) for n in range(1, 13)], "group": list("ab") * 6}
    assert rows_of([path.format(n) for n in GLOBBED], table) == [n - 1 for n in GLOBBED]


@pytest.mark.parametrize("name", [None, "subject"])
def test_an_index_of_labels_counts_in_memory_and_in_a_file(tmp_path, name):
    index = pd.Index([f"s{n}" for n in range(1, 13)], name=name)
    table, files = pd.DataFrame({"group": list("ab") * 6}, index), [f"s{n}.nii" for n in GLOBBED]
    table.to_csv(tmp_path / "design.csv")
    saved = read_subjects_table(tmp_path / "design.csv", "design", ["group"], Notes())
    assert rows_of(files, table) == [n - 1 for n in GLOBBED]
    assert match_rows(Maps(files, files), saved, [], Notes()) == [n - 1 for n in GLOBBED]


@pytest.mark.parametrize(
    ("files", "table", "message"),
    [
        (["s1.nii", "s2.nii", "s4.nii"], {"subject": ["s2", "s1", "s3"]}, "No row .* fits s4.nii"),
        (["sub-a.nii", "sub-b.nii"], {"subject": [1, 2]}, "are not those of the maps"),
        (["old/x.nii", "old/y.nii", "young/z.nii"], {"group": ["old", "young", "old"]}, "order"),
        (["cope1.nii", "cope3.nii", "cope2.nii"], {"subject": [1, 2, 3]}, "in its place is cope3"),
        (["s1.nii", "s3.nii", "s2.nii"], {"Nr": [1, 2, 3]}, "has '2' in 'Nr'"),
        (["s1/a.nii", "s1/b.nii", "s2/a.nii"], {"subject": ["s1", "s2"]}, "fits both s1/a.nii"),
    ],
)
def test_labels_that_contradict_the_table_are_refused(files, table, message):
    with pytest.raises(cvdask.InputError, match=message):
        rows_of(files, table)


def test_the_order_decides_where_no_label_does_and_a_globs_order_is_warned_of():
    split = [f"vol{n:04}.nii" for n in range(12)]
    for files, warns in ((split, False), ([f"x{n}.nii" for n in GLOBBED], True)):
        table = {"subject": range(101, 113) if warns else range(1, 13)}
        assert rows_of(files, table, notes := Notes()) == list(range(12))
        assert any("x10.nii comes before x2.nii" in note for note in notes) == warns


def test_afnis_table_pairs_each_subjects_maps(tmp_path):
    values = np.random.default_rng(0).normal(size=(5, 2, 2, 3, 4))
    cells = [(n, k, save(tmp_path / f"{2 * n + k}.nii", values[n, k])) for n, k in np.ndindex(5, 2)]
    lines = ["Subj cond InputFile", *(f"s{n} {'ab'[k]} {file}" for n, k, file in cells)]
    (table := tmp_path / "table.txt").write_text(" \\\n".join(lines))
    maps = cvdask.fit_group([cell[2] for cell in cells[::-1]], design=table, formula="cond")
    assert json.loads(maps.attrs["group_design"])["subjects"] == 5
    np.testing.assert_allclose(maps["effect"][1], np.diff(values, axis=1).mean(0)[0], atol=1e-5)


def test_a_subjects_only_row_holds_for_the_sessions_in_the_paths(tmp_path):
    values = np.random.default_rng(0).normal(size=(4, 2, 2, 3, 4))
    files = [save(tmp_path / f"sub-{n}_ses-{k}.nii", values[n, k]) for n, k in np.ndindex(4, 2)]
    table = pd.DataFrame({"participant_id": range(4), "session_id": "ses-0"})
    maps = cvdask.fit_group(files, design=table, formula="session")
    np.testing.assert_allclose(maps["effect"][1], np.diff(values, axis=1).mean(0)[0], atol=1e-5)


def test_a_column_that_repeats_like_subjects_is_named():
    table = pd.DataFrame({"who": np.arange(8) // 2, "time": ["a", "b"] * 4})
    effects = np.random.default_rng(0).normal(size=(3, 3, 2, 8))
    maps = cvdask.fit_group(effects, design=table, formula="time")
    assert "repeated-subject" in maps.attrs["note_codes"]
    with pytest.raises(cvdask.InputError, match="call the column participant_id"):
        cvdask.fit_group(effects, design=table.assign(who=list("ppqqrrss")), formula="time")


@pytest.mark.parametrize(
    ("name", "header", "message"),
    [
        ("spmT_0001.nii", {}, "statistic .* by its name"),
        ("zstat1.nii.gz", {}, "statistic .* by its name"),
        ("sub-1_contrast-a_stat-z_statmap.nii", {}, "statistic .* by its name"),
        ("sub-1_stat-effectvariance_statmap.nii", {}, "a variance, by its name"),
        ("varcope1.nii", {}, "a variance, by its name"),
        ("sub-1_desc-brain_mask.nii", {}, "a mask"),
        ("map.nii", {"intent_code": 3}, "statistic .* by its header"),
        ("map.nii", {"descrip": "SPM{T_[73.0]} - contrast 1"}, "statistic .* by its header"),
        ("stats.nii", {"values": np.ones((2, 3, 4, 1, 3))}, "holds 3 volumes"),
    ],
)
def test_a_file_that_holds_no_effect_is_refused(tmp_path, name, header, message):
    fair = ("con_0001", "cope1", "sub-2_task-tstat_contrast-variance_stat-effect_statmap", "masked")
    files = [save(tmp_path / f"{each}.nii") for each in fair]
    assert len(open_stack(files, "effect", Notes()).names) == len(fair)
    with pytest.raises(cvdask.InputError, match=message):
        open_stack([*files, save(tmp_path / name, **header)], "effect", Notes())


def test_a_lone_bucket_is_known_by_afnis_header(tmp_path):
    image = nib.Nifti1Image(np.ones((2, 3, 4, 1, 3), "f4"), AFFINE)
    text = b'<AFNI_atr atr_name="BRICK_STATSYM" >\n "Ftest(1,90);none;Ttest(90)"\n</AFNI_atr>'
    image.header.extensions.append(nib.nifti1.Nifti1Extension(4, text))
    image.to_filename(tmp_path / "stats.nii")
    with pytest.raises(cvdask.InputError, match="by its header"):
        cvdask.fit_group(tmp_path / "stats.nii")


def test_variances_must_be_of_the_same_subjects(tmp_path):
    effects, variances = (
        [save(tmp_path / f"s{n}/{kind}1.nii") for n in (1, 2, 10)] for kind in ("cope", "varcope")
    )
    stack = open_stack(effects, "effect", Notes())
    assert open_stack(variances, "variance", Notes(), stack).names == variances
    with pytest.raises(cvdask.InputError, match=r"s10/varcope1\.nii would be the variance of"):
        open_stack(sorted(variances), "variance", Notes(), stack)
    with pytest.raises(cvdask.InputError, match="holds an effect, by its name"):
        open_stack(effects, "variance", Notes(), stack)


@pytest.mark.parametrize("axes", [[[0, -1], [1, 1], [2, 1]], [[1, -1], [2, 1], [0, -1]]])
def test_the_same_voxels_in_another_order_are_one_grid(tmp_path, axes):
    image = nib.load(save(tmp_path / "a.nii"))
    first, second = open_stack([image, image.as_reoriented(axes)], "effect", Notes()).volumes()
    np.testing.assert_array_equal(first, second)
