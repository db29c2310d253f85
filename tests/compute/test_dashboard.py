import re
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

import pytest
from distributed import Client, Event, LocalCluster

from cvdask.compute.cluster import open_cluster
from cvdask.compute.dashboard import Board, progress
from cvdask.core.settings import Settings
from cvdask.study.batch import fit_study
from tests.browser import until
from tests.study.studies import QUICK, write_study

MARKUP = "<img src=x onerror=\"document.title='ran'\"> & </td>"


@pytest.fixture(scope="module")
def client():
    with open_cluster(Settings.parse({"workers": 1})) as client:
        yield client


def test_the_dashboard_and_the_index_follow_a_batch(client, page, tmp_path):
    write_study(tmp_path / "study", 3)
    next(tmp_path.glob("study/sub-03/func/*_events.tsv")).unlink()
    settings, index = Settings.parse(QUICK | {"in_flight": 1}), tmp_path / "out" / "index.html"

    # The only worker is held up, so that the browser cannot miss the batch's start.
    gate = Event(client=client)
    held = client.submit(gate.wait, priority=10**6)
    with ThreadPoolExecutor(1) as pool:
        batch = pool.submit(fit_study, tmp_path / "study", tmp_path / "out", settings, client)
        try:
            until(index.exists)
            page.open(index)
            page.follow("nav a", "Dashboard")
            until(lambda: page.texts("td.state") == ["ingest", "waiting", "waiting"])
            assert "0 of 3 done" in page.text("#summary")
            assert page.text("#index code") == str(index)
            dashboard = page.driver.current_url
            page.open(index)
            assert page.text("h1") == "0 of 3 fits finished; 3 to come."
        finally:
            gate.set()
        until(lambda: page.text("h1") == "2 of 3 fits finished; 1 failed.")
    assert held.result()
    until(lambda: "Dashboard" not in page.texts("nav a") and page.text(".lede") == "Batch index")

    page.open(dashboard)
    until(lambda: page.texts("td.state") == ["done", "done", "failed"])
    assert page.texts("td.error")[-1] == batch.result()[2].cause
    assert re.fullmatch(r"(\d+) / \1", page.texts(".parcels")[0])
    names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert {"sub02_ingest_chunks", "sub02_posterior", "sub02_export"} <= set(names)
    with urlopen(page.find("#dask").get_property("href")) as answer:
        assert b"Dask" in answer.read()


def test_the_final_state_outlasts_the_scheduler(page, tmp_path):
    with open_cluster(Settings.parse({"workers": 1})) as client:
        board = Board(client, tmp_path / "index.html")
        board.update("sub-01", state="fit")
        page.open(board.link)
        until(lambda: "0 of 1 done" in page.text("#summary"))
        board.update("sub-01", state="done")
        board.close()
    until(lambda: not page.texts("#dask"))
    assert page.text("#summary") == "The batch has ended · 1 of 1 done · 0 failed"
    assert not page.texts("#lost")
    assert page.text("#index code") == str(tmp_path / "index.html")
    page.click("#index button")
    assert page.text("#index button") == "Copied"


def test_the_page_keeps_text_as_text_and_fits_a_phone_in_the_dark(client, page, tmp_path):
    board = Board(client, tmp_path / ("long" * 30) / "index.html")
    board.update(MARKUP, state="failed", error=MARKUP + "/path" * 30)
    board.update("sub-02_ses-" + "a" * 60, state="fit", done=1, total=4, unconverged=2)
    page.resize(390)
    page.darken()
    page.open(board.link)
    until(lambda: re.search(r"about \d+ s left", page.text("#summary")))
    assert page.texts("td.subject")[0] == MARKUP
    assert page.texts("td.error") == [MARKUP + "/path" * 30]
    assert page.texts("td.warning") == ["2"]
    assert not page.all("img")
    assert page.fits()
    ground, least = page.contrast()
    assert ground < 0.05
    assert least >= 4.5


def test_time_left_follows_the_pace_of_real_work():
    rows = [
        {"state": "skipped"},
        {"state": "failed", "started": 100, "ended": 101},
        {"state": "done", "started": 100, "ended": 140},
        {"state": "fit", "started": 140, "done": 10, "total": 10},
        {"state": "waiting"},
    ]
    shown = progress(rows, now=160)
    assert shown["seconds_left"] == 60
    assert [row["seconds"] for row in shown["subjects"]] == [None, 1, 40, 20, None]
    assert progress(rows[-2:-1], now=160)["seconds_left"] > 0
    assert progress(rows[-1:], now=160)["seconds_left"] is None


def test_a_board_is_harmless_without_a_dashboard_or_a_scheduler(tmp_path):
    options = {"n_workers": 0, "protocol": "tcp", "host": "127.0.0.1"}
    address = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(scheduler_kwargs=address, **options) as cluster, Client(cluster) as client:
        board = Board(client, tmp_path)
        board.update("sub-01", state="fit")
        assert client.nthreads() == {}
    board.update("sub-01", state="done")
    board.close()
    Board(client, tmp_path).update("sub-01", state="done")
