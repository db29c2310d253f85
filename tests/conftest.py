import logging
import os
import re
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

THOROUGH = (
    r"test_no_flag_is_ignored_in_silence\[(demo|batch-|run\(\)|fit_bids\(\)|fit_group\(\))",
    r"test_after_any_changes_status_is_true.*\[0\]",
    r"from_a_fresh_compile|from_fresh_kernels|those_of_the_plain_sampler",
    r"test_a_proof_fails_when|test_scaling_or_turning_the_data",
    r"in_smooth_noise\[events\]|those_of_a_fresh_fit\[learned\]",
    r"the_same_maps_on_any_cluster\[cv-ssglmm\]",
    r"test_twelve_subjects_give|test_all_echoes_find_more",
    r"test_submit\.py.*(wall_time|cancelled_workers_job)",
    r"(test_false_comfort|test_dashboard)\.py.*\[firefox",
)
"""Slow tests that do not fit in the time of CI. They run with `pytest -m thorough`."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if re.search("|".join(THOROUGH), item.nodeid):
            item.add_marker("thorough")


@pytest.fixture(autouse=True)
def log_level():
    """The studies silence the log, which later tests read."""
    log = logging.getLogger("cvdask")
    level = log.level
    yield
    log.setLevel(level)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which is not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CVDASK_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real data sets are absent: point CVDASK_TEST_DATA at them")
    return folder


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def browser(request):
    from tests.browser import open_browser

    with open_browser(request.param) as browser:
        yield browser


@pytest.fixture
def page(browser):
    """A fresh tab, in which a test may cause no console message, dialog or blocked request."""
    browser.reset()
    yield browser
    assert browser.troubles == []
