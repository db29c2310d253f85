import pytest

from cvdask.reporting.index import Entry, write_index
from tests.reporting.pages import text_of


def done(number, task="tap", **figures):
    summary = {"voxels": 5000 + number, "active": {"tap": 200 + 9 * number}, "tsnr": 50.0 + number}
    summary |= {
        "motion": 0.1,
        "censored": 0,
        "unconverged": 0,
        "null_check": [0, 1],
        "warnings": [],
        "unchecked": [],
    }
    return Entry(f"sub-{number}_task-{task}", "done", summary=summary | figures)


def written(folder, entries):
    write_index(folder / "index.html", entries)
    assert [path.name for path in folder.iterdir()] == ["index.html"]
    return folder / "index.html"


@pytest.mark.parametrize(
    ("figures", "said"),
    [
        ({"tsnr": 20.0}, "Temporal SNR: 20.0, far below the median of 51.5."),
        ({"motion": 0.9}, "Motion (mm): 0.90, far above the median of 0.10."),
        ({"active": {"tap": 0}}, "Active voxels: 0, far below the median of 214."),
        ({"null_check": [2, 80]}, "Null check: 80, far above the median of 1."),
        ({"censored": 0.3}, "Censored (%): 30, far above the median of 0."),
    ],
)
def test_an_outlier_is_named_with_its_figure(tmp_path, figures, said):
    page = written(tmp_path, [*map(done, range(5)), done(5, **figures)])
    assert f"sub-5_task-tap {said}" in text_of(page, "outliers")
    assert text_of(page, "outliers").count("sub-") == 1


def test_a_better_fit_or_another_task_is_no_outlier(tmp_path):
    others = [done(k, "rest", active={"tap": 0}, motion=None, null_check=None) for k in range(2)]
    page = written(tmp_path, [*map(done, range(5)), done(5, tsnr=200.0), *others])
    assert "No fit is far from the others" in text_of(page, "outliers")


def test_the_null_check_is_shown_only_if_a_fit_has_one(tmp_path):
    plain = done(1, null_check=None)
    assert "null check" not in text_of(written(tmp_path, [plain]), "all").lower()
    assert "Null check" in text_of(written(tmp_path, [plain, done(2)]), "all")


def test_failures_come_first_with_their_cause(tmp_path):
    failed = Entry("sub-7_task-tap", "failed", error="The file is cut short.")
    page = written(tmp_path, [done(1, warnings=["It moved."]), failed, Entry("sub-8", "waiting")])
    text = text_of(page)
    assert "1 of 3 fits finished; 1 failed; 1 to come." in text
    assert text.index("sub-7_task-tap The file is cut short.") < text.index(
        "sub-1_task-tap It moved"
    )


def test_a_group_is_linked_or_said_to_be_out_of_date(tmp_path):
    groups = [Entry("task-a", "done", link="group/a b.html"), Entry("task-b", "outdated", "Why.")]
    write_index(page := tmp_path / "index.html", [done(1)], groups)
    assert 'href="./group/a%20b.html">task-a<' in page.read_text()
    assert "task-b : outdated. Why." in text_of(page)


def test_a_page_that_would_be_the_same_is_left_alone(tmp_path):
    first = written(tmp_path, [done(1)]).stat().st_ino
    assert written(tmp_path, [done(1)]).stat().st_ino == first
    assert "sub-2" in text_of(written(tmp_path, [done(2)]))


def test_an_empty_batch_has_a_page(tmp_path):
    assert "0 of 0 fits finished." in text_of(written(tmp_path, []))
