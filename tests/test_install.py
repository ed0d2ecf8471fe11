"""Installing into a clean environment outside the checkout, in each of the ways that people do."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from codedcache.coding import kernel
from tests.cli.running import clean_environment
from tests.cluster.harness import eventually

pytestmark = pytest.mark.extra
ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The sdist of a fresh clone, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run(["git", "clone", "--quiet", ROOT, folder / "clone"], check=True)
    subprocess.run([sys.executable, "-m", "build", "-o", folder, folder / "clone"], check=True)
    return folder


@pytest.mark.parametrize("source", ["*.whl", "*.tar.gz", "git"])
def test_the_demo_runs_and_the_dashboard_loads(dist, tmp_path, source):
    target = f"git+{ROOT.as_uri()}" if source == "git" else next(dist.glob(source))
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    pip = [tmp_path / "env/bin/pip", "install", "--quiet", "-c", ROOT / "requirements.lock"]
    subprocess.run([*pip, target], check=True)
    command, options = (
        tmp_path / "env/bin/codedcache",
        {"cwd": tmp_path, "env": clean_environment()},
    )

    report = json.loads(subprocess.check_output([command, "demo", "--json"], **options))
    assert [user["verified"] for user in report["users"].values()] == [True] * 8
    assert report["kernel"] == kernel.path()

    listing = tmp_path / "state/cluster.json"
    with subprocess.Popen([command, "up", "--state", "state", "--users", "1"], **options) as up:
        try:
            eventually(listing.exists)
            cluster = json.loads(listing.read_text())
            url, auth = cluster["nodes"]["coordinator"]["url"], ("", cluster["token"])
            static = ROOT / "services/coordinator/codedcache_coordinator/dashboard/static"
            with httpx.Client(base_url=url, auth=auth, trust_env=False) as browser:
                assert browser.get("/").text == (static / "index.html").read_text()
                for file in static.iterdir():
                    assert browser.get(f"/static/{file.name}").content == file.read_bytes()
        finally:
            up.send_signal(signal.SIGINT)
    assert up.returncode == 0
    assert not listing.exists()
