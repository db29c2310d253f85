"""A batch whose client, scheduler and workers are on hosts of their own, joined by TLS."""

import sys

import pytest
import xarray as xr

import cvdask
from cvdask.compute.security import CERTIFICATE, KEY, make_credentials
from cvdask.io.store.maps import read_maps
from cvdask.simulation.scenarios import simulate
from tests.compute.hosts import network
from tests.compute.processes import until
from tests.study.studies import write_run


class Site:
    """The hosts share this machine's disk, as a cluster's nodes share theirs."""

    def __init__(self, hosts, folder):
        self.hosts, self.folder, self.keys = hosts, folder, folder / "keys"
        self.address = f"tls://{hosts.addresses['head']}:8786"
        self.keys.mkdir(0o700)
        make_credentials(self.keys)
        certificate = self.keys / CERTIFICATE
        hosts.start(
            "head",
            *(sys.executable, "-m", "distributed.cli.dask_scheduler", "--no-dashboard"),
            *("--host", self.address, "--tls-key", self.keys / KEY),
            *("--tls-cert", certificate, "--tls-ca-file", certificate),
            DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL="10s",
            TMPDIR=str(folder),
        )

    def add_worker(self, host, blind_to=None):
        """What a queue's job runs. Its host may have an empty folder in place of a shared one."""
        hide = ["sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', blind_to] if blind_to else []
        given = {"name": host, "nthreads": 1, "workers": 1, "memory-limit": "2GB"}
        given |= {"death-timeout": 120, "lifetime": 600, "interface": "eth0"}
        given |= {"credentials": self.keys, "version": cvdask.__version__}
        flags = [f"--{name}={value}" for name, value in given.items()]
        job = [sys.executable, "-m", "cvdask.compute.hpc.job_worker", self.address, *flags]
        self.hosts.start(host, *hide, *job, TMPDIR=str(self.folder))

    def heard(self, event, host):
        lines = self.hosts.log("head").splitlines()
        return any(
            event in line and f"tls://{self.hosts.addresses[host]}:" in line for line in lines
        )

    def batch(self, *words):
        joining = ("--scheduler", self.address, "--credentials", self.keys)
        return self.hosts.start("login", sys.executable, "-m", "cvdask", "batch", *words, *joining)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    for seed in (1, 2, 3):
        moving = simulate("scanner", seed=seed, shape=(24, 24, 12), volumes=90, motion=1)
        write_run(root, f"sub-0{seed}_task-tap", moving)
    return root


@pytest.fixture
def site(tmp_path):
    with network(tmp_path / "logs", "head", "login", "node1", "node2") as hosts:
        yield Site(hosts, tmp_path)


def test_a_link_that_drops_during_ingest_costs_no_subject(site, study, tmp_path):
    out, work = tmp_path / "out", tmp_path / "work"
    for node in ("node1", "node2"):
        site.add_worker(node)
    until(lambda: all(site.heard("Register worker", node) for node in ("node1", "node2")))
    batch = site.batch(study, out, "-w", work, "--in-flight", 1, "--no-report")
    until(lambda: any(out.glob("sub-01/.cvdask-scratch-*")))
    site.hosts.link("node2", "down")
    expected = cvdask.fit_bids(study, tmp_path / "here", report=False)
    until(lambda: site.heard("Remove worker", "node2"))
    site.hosts.link("node2", "up")
    assert batch.wait(240) == 0, site.hosts.log("login")
    assert "Realigned every volume" in site.hosts.log("login")
    for path in expected:
        found = out / path.relative_to(tmp_path / "here")
        xr.testing.assert_equal(read_maps(found), read_maps(path))
    assert not list(work.iterdir())


def test_a_worker_that_cannot_see_a_folder_is_named(site, study, tmp_path):
    private = tmp_path / "private"
    private.mkdir()
    site.add_worker("node1", blind_to=private)
    until(lambda: site.heard("Register worker", "node1"))
    cases = {
        f"the output folder {private}/out": [private / "out"],
        f"--work-dir {private}": [tmp_path / "out", "-w", private],
    }
    for named, words in cases.items():
        assert site.batch(study, *words).wait(120) == 2
        assert f"can't see {named}. " in site.hosts.log("login")


def test_a_late_worker_that_cannot_see_the_study_is_named(site, study, tmp_path):
    until(lambda: "Scheduler at" in site.hosts.log("head"))
    batch = site.batch(study, tmp_path / "out", "--participant-label", "01")
    until(lambda: any(tmp_path.glob("out/sub-01/.cvdask-scratch-*")))
    site.add_worker("node1", blind_to=study)
    assert batch.wait(120) == 1
    assert f"can't see {study}/sub-01/func/" in site.hosts.log("login")
