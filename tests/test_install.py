"""The package as a user installs it: away from the checkout, and read-only."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def install(source, folder):
    """Install into `folder`, and return a function that runs that copy's command."""
    subprocess.run([*PIP, "install", *OFFLINE, "--target", folder / "site", source], check=True)
    where = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder / "site")}, "text": True}
    code = "import cvdask; print(cvdask.__file__)"
    assert subprocess.check_output([sys.executable, "-c", code], **where).startswith(str(folder))
    command = [sys.executable, folder / "site" / "bin" / "cvdask"]
    return lambda *words: subprocess.check_output([*command, *words], **where)


def package_files(folder):
    paths = (folder / "cvdask").rglob("*.*")
    return {path.relative_to(folder) for path in paths if "__pycache__" not in path.parts}


def test_a_wheel_runs_the_demo_and_writes_nothing_into_itself(tmp_path):
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, ROOT], check=True)
    cvdask = install(next(tmp_path.glob("cvdask-*.whl")), tmp_path)
    assert package_files(tmp_path / "site") == package_files(ROOT)
    installed = set((tmp_path / "site").rglob("*"))
    assert "report.html" in cvdask("demo")
    assert (tmp_path / "cvdask-demo" / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "<html" in (tmp_path / "cvdask-demo" / "report.html").read_text()
    assert set((tmp_path / "site").rglob("*")) == installed


@pytest.mark.skipif(
    not ((ROOT / ".git").exists() and shutil.which("git")), reason="this is not a git checkout"
)
def test_a_git_url_installs_a_working_command(tmp_path):
    cvdask = install(f"git+{ROOT.as_uri()}", tmp_path)
    assert "Wrote iid" in cvdask("simulate", "iid", "--out", "data")
    assert (tmp_path / "data" / "mag.nii.gz").exists()
