import json
import logging
import os
import re
import signal
import socket
import stat
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import urlsplit

import dask
import psutil
import pytest
from distributed import LocalCluster, Security, as_completed, default_client

from cvdask.compute import cluster
from cvdask.compute.cluster import open_cluster
from cvdask.compute.dashboard import Board
from cvdask.compute.scheduler import TidyClient
from cvdask.compute.security import make_credentials
from cvdask.core.errors import InputError, RunError
from cvdask.core.settings import Settings
from tests.compute.processes import hear_signals, listening, running, until

# No `__main__` guard, on purpose. With a thread alive, the cluster cannot fork from the client.
SCRIPT = """
import fcntl, json, logging, os, sys, threading, time
import scipy.linalg, threadpoolctl
from cvdask.compute.cluster import open_cluster
from cvdask.core.settings import Settings

logging.getLogger("cvdask").addHandler(logging.StreamHandler())
logging.getLogger("cvdask").setLevel(logging.INFO)
if sys.argv[1] == "threaded":
    threading.Thread(target=time.sleep, args=(600,), daemon=True).start()
held = open("lock", "w")
fcntl.flock(held, fcntl.LOCK_EX)
with open_cluster(Settings.parse({"workers": 2})) as client:
    client.wait_for_workers(2)
    held.close()
    fcntl.flock(open("lock"), fcntl.LOCK_EX | fcntl.LOCK_NB)
    pools = client.submit(threadpoolctl.threadpool_info).result()
    busy = client.submit(time.sleep, 600)
    facts = {"threads": [pool["num_threads"] for pool in pools], "bokeh": "bokeh" in sys.modules}
    print(json.dumps(facts | {"key": client.security.tls_client_key}), flush=True)
    sys.stdin.read()
"""


def io_loops():
    return {thread for thread in threading.enumerate() if thread.name == "IO loop"}


def fetch(url, *handlers):
    """Where the request ended, or its error code, and the page."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), *handlers)
    try:
        with opener.open(url, timeout=60) as answer:
            return answer.url, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, ""


@pytest.mark.parametrize(
    ("start", "end"),
    [("plain", None), ("plain", signal.SIGKILL), ("threaded", signal.SIGINT)],
)
def test_a_script_gets_a_private_cluster_that_ends_with_it(tmp_path, start, end):
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "script.py", start]
    options = {"cwd": tmp_path, "env": environment, "text": True, "preexec_fn": hear_signals}
    with psutil.Popen(command, **options, **pipes) as script:
        facts = json.loads(script.stdout.readline() or pytest.fail(script.stderr.read()))
        family = script.children(recursive=True)
        ports = listening([script, *family])
        key = Path(facts["key"])
        modes = [stat.S_IMODE(path.stat().st_mode) for path in (key, key.parent)]
        forked = family[0].cmdline() == script.cmdline()
        if end:
            script.send_signal(end)
            script.wait(60)
        printed, said = script.communicate()

    assert len(family) == 3
    assert forked == (start == "plain" and sys.platform == "linux")
    assert set(facts["threads"]) == {1}
    assert not facts["bokeh"]
    assert {address for address, _ in ports} == {"127.0.0.1"}
    assert modes == [0o600, 0o700]
    port = int(re.search(r"http://127.0.0.1:(\d+)/status", said)[1])
    assert ("127.0.0.1", port) in ports
    assert f"ssh -N -L {port}:127.0.0.1:{port} " in said
    until(lambda: not key.parent.exists() and not any(map(running, family)))
    if end is None:
        assert (script.returncode, printed, len(said.splitlines())) == (0, "", 2)


@pytest.mark.parametrize("blocked_in", ["result", "as_completed"])
def test_workers_that_die_at_their_start_are_an_error_and_not_a_hang(blocked_in):
    broken = dask.config.set({"distributed.worker.preload": ["no_such_module"]})
    expected = pytest.raises(RunError, match="no_such_module")
    with broken, expected, open_cluster(Settings.parse({"workers": 1})) as client:
        future = client.submit(abs, -1)
        if blocked_in == "as_completed":
            future = next(as_completed([future]))
        future.result()


def test_workers_end_with_a_killed_supervisor():
    with pytest.raises(RunError), open_cluster(Settings.parse({"workers": 1})) as client:
        worker = psutil.Process(client.submit(os.getpid).result())
        future = client.submit(time.sleep, 600)
        worker.parent().kill()
        future.result()
    until(lambda: not running(worker))


class TestOnOneCluster:
    @pytest.fixture(scope="class")
    @staticmethod
    def client():
        risky = ["distributed.http.scheduler.api", "distributed.http.proxy"]
        users_config = dask.config.set({"distributed.scheduler.http.routes": risky})
        with users_config, open_cluster(Settings.parse({"workers": 1})) as client:
            client.wait_for_workers(1)
            yield client

    def test_a_killed_worker_is_replaced_time_after_time(self, client):
        seen = set()
        for _ in range(5):
            seen.add(pid := client.submit(os.getpid, pure=False).result())
            os.kill(pid, signal.SIGKILL)
        assert len(seen) == 5
        assert client.submit(abs, -3).result() == 3

    def test_its_credentials_let_another_command_join(self, client):
        folder = Path(client.security.tls_client_key).parent
        address = client.scheduler.address.removeprefix("tls://")
        with open_cluster(Settings.parse({"scheduler": address, "credentials": folder})) as other:
            assert other.submit(abs, -2).result() == 2
        assert client.submit(abs, -4).result() == 4

    @pytest.mark.parametrize("case", ["none", "plain", "another run's"])
    def test_a_client_without_its_credentials_is_refused(self, client, case, tmp_path, monkeypatch):
        monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
        given = {"scheduler": client.scheduler.address}
        if case == "plain":
            given["scheduler"] = client.scheduler.address.replace("tls:", "tcp:")
        if case == "another run's":
            make_credentials(tmp_path)
            given["credentials"] = tmp_path
        loops = io_loops()
        # `refused` keeps the client from the garbage collector, which must have nothing to close.
        with (
            pytest.raises(InputError, match="--credentials") as refused,
            open_cluster(Settings.parse(given)),
        ):
            pass
        assert io_loops() <= loops, refused
        assert default_client() is client

    def test_trusting_the_scheduler_is_not_enough(self, client, tmp_path):
        """Here it is the scheduler that must refuse: the client has nothing against it."""
        own = make_credentials(tmp_path)
        security = Security(
            tls_ca_file=client.security.tls_ca_file,
            tls_client_key=own.tls_client_key,
            tls_client_cert=own.tls_client_cert,
        )
        with pytest.raises(OSError, match=r"Timed out|closed|SSL"):
            TidyClient(client.scheduler.address, security=security, timeout=0.5)

    def test_the_dashboard_only_shows_things(self, client, tmp_path):
        root, token = Board(client, tmp_path).link.split("cvdask")
        assert "bokeh" in fetch(f"{root}status{token}")[1]
        assert fetch(f"{root}api/v1/get_workers{token}")[0] == 404
        assert fetch(f"{root}proxy/{urlsplit(root).port}/127.0.0.1/health{token}")[0] == 404
        assert fetch(f"{root}hardware{token}")[0] == f"{root}status{token}"

    def test_the_dashboard_needs_its_token_once(self, client, tmp_path):
        root, token = Board(client, tmp_path).link.split("cvdask")
        pages = ("cvdask", "status", "info/main/workers.html", "json/identity.json")
        for page in (*pages, "status/ws", "cvdask.json", "cvdask?token=", f"cvdask{token}0"):
            assert fetch(root + page)[0] == 403
        cookies = urllib.request.HTTPCookieProcessor()
        assert fetch(f"{root}status{token}", cookies)[1]
        assert [fetch(root + page, cookies)[0] for page in pages] == [root + p for p in pages]


def test_a_plain_scheduler_is_joined_and_left_running(caplog, tmp_path):
    options = {"n_workers": 0, "protocol": "tcp", "host": "127.0.0.1"}
    with LocalCluster(dashboard_address="127.0.0.1:0", **options) as theirs:
        settings = Settings.parse({"scheduler": theirs.scheduler_address})
        with caplog.at_level(logging.INFO, "cvdask"), open_cluster(settings) as client:
            assert client.scheduler_info()["id"] == theirs.scheduler.id
            link = Board(client, tmp_path).link
            assert [fetch(url)[0] for url in (link, link.partition("?")[0])] == [link, 403]
        assert theirs.scheduler.status.name == "running"
    assert "no workers yet" in caplog.text


def test_a_scheduler_that_goes_away_is_a_clear_error(capfd):
    options = {"n_workers": 0, "protocol": "tcp", "host": "127.0.0.1"}
    with LocalCluster(dashboard_address="127.0.0.1:0", **options) as theirs:
        settings = Settings.parse({"scheduler": theirs.scheduler_address})
        with pytest.raises(RunError, match="was lost"), open_cluster(settings) as client:
            future = client.submit(abs, -1)
            theirs.close()
            future.result()
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scheduler": "tcp://127.0.0.1:{port}"}, "No scheduler answers"),
        ({"scheduler": "http://127.0.0.1:{port}"}, "tcp://HOST:PORT"),
        ({"scheduler": "127.0.0.1"}, "tcp://HOST:PORT"),
        ({"scheduler": "127.0.0.1:port"}, "tcp://HOST:PORT"),
        ({"scheduler": "127.0.0.1:{port}", "credentials": "{folder}"}, "key.pem"),
        ({"credentials": "{folder}"}, "Add --scheduler"),
    ],
)
def test_a_scheduler_that_cannot_be_joined_is_bad_input(given, message, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        port = deaf.getsockname()[1]
        given = {name: text.format(port=port, folder=tmp_path) for name, text in given.items()}
        with pytest.raises(InputError, match=message), open_cluster(Settings.parse(given)):
            pass
