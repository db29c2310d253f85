"""The paper's studies, cut down to one replicate, and the kernel's benchmark."""

import pytest

from workflows import scoring
from workflows.benchmarks import kernel_speed
from workflows.paper import paper_figures, paper_panels, paper_table2, paper_table3


def test_table_2_puts_both_samplers_beside_each_published_row():
    rows = paper_table2.study(replicates=1, workers=1)
    found = {(row["noise"], row["model"], row["source"]): row for row in rows}
    assert len(found) == 2 * 3 * 2 + 5
    assert found["ar1", "cv-ssglmm", "published"]["f1"] == 0.9201
    assert found["iid", "cv-ssglmm", "exact"]["f1"] > found["iid", "cv-ssglmm", "paper"]["f1"] > 0.7


def test_each_row_of_table_3_gets_its_own_settings(monkeypatch):
    rows = {name: paper_table3.VARIATIONS[name] for name in ("P = 0.02", "T = 80", "P = 0.35")}
    monkeypatch.setattr(paper_table3, "VARIATIONS", rows)
    recall = {name: row["paper"]["recall"] for name, row in paper_table3.replicate(0).items()}
    assert max(recall["T = 80"], recall["P = 0.02"]) < recall["P = 0.35"] - 0.2


def test_the_verdict_counts_the_spatial_models_that_are_too_far_off():
    rows = [
        {"model": model, "source": source, "f1": f1}
        for model, ours in (("mo-ssglmm", 0.79), ("cv-ssglmm", 0.85), ("cv-nonspatial", 0.1))
        for source, f1 in (("published", 0.8), ("paper", ours), ("exact", 1.0))
    ]
    assert "at most 0.050 from the published one; 1 of 2" in paper_panels.largest_f1_gap(rows)


@pytest.mark.parametrize("name", ["design", "voxels"])
def test_figures_are_drawn(name, tmp_path, monkeypatch):
    monkeypatch.setattr(scoring, "RESULTS", tmp_path)
    paper_figures.FIGURES[name]()
    assert (tmp_path / f"paper_{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_benchmark_gives_a_ratio_of_its_two_times():
    row = kernel_speed.measure("paper", volumes=80, rounds=1)
    expected = float(row["update (ns)"]) / float(row["seven normals (ns)"])
    assert row["ratio"] == pytest.approx(expected, rel=0.05)
