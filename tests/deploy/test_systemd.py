"""The systemd units: what systemd makes of them, and a cluster that a real systemd runs."""

import os
import secrets
import shutil
import subprocess
import sys
import sysconfig
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from codedcache.tokens import new_token, user_token
from codedcache.web.settings import NodeSettings
from tests.cluster.harness import CODEDCACHE, content, eventually
from tests.deploy.engine import ROOT, needs, run

pytestmark = pytest.mark.extra
SOURCE = ROOT / "deploy/systemd"
INSTALLED = "/opt/codedcache/bin/codedcache"
UNITS = [f"codedcache-{role}" for role in ("coordinator", "storage@A", "site", "relay", "user")]


@pytest.fixture
def units(tmp_path):
    """A copy of the units that starts this checkout's command."""
    shutil.copytree(SOURCE / "units", tmp_path, dirs_exist_ok=True)
    for unit in tmp_path.glob("*.service"):
        unit.write_text(unit.read_text().replace(INSTALLED, CODEDCACHE))
    return tmp_path


@needs("systemd-analyze")
@pytest.mark.parametrize("unit", UNITS)
def test_systemd_finds_no_fault_and_little_exposure(units, unit):
    path = units / f"{unit}.service"
    # It only warns of a setting that it does not know.
    assert str(units) not in run("systemd-analyze", "verify", path).stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", path)


class Machine:
    """A container that has booted systemd, with this machine's /usr and no network but loopback."""

    def __init__(self, process):
        self._process = psutil.Process(process.pid)
        self.token = new_token()

    def run(self, *command, **options):
        (systemd,) = (own for own in self._process.children() if own.name() == "systemd")
        variables = {"PATH": "/usr/bin:/usr/sbin", "CODEDCACHE_TOKEN": self.token}
        variables["CODEDCACHE_URL"] = "http://127.0.0.1:8000"
        return run(
            "nsenter", "--all", f"--target={systemd.pid}", *command, env=variables, **options
        )

    def booted(self):
        if [own.name() for own in self._process.children()] != ["systemd"]:
            return False
        return self.run("systemctl", "is-active", "basic.target", check=False).returncode == 0

    def write(self, path, text):
        self.run("install", "--mode=600", "/dev/stdin", path, input=text)

    def show(self, unit, name):
        return self.run("systemctl", "show", "--value", f"--property={name}", unit).stdout.strip()

    def read(self, name):
        url = f"http://:{user_token(self.token)}@127.0.0.1:8020/files/{name}"
        return self.run("curl", "--silent", "--fail", url, check=False).stdout


@contextmanager
def own_control_group():
    """The start of a command that runs in a new control group, which the container then divides."""
    top, name = Path("/sys/fs/cgroup"), f"codedcache-test-{secrets.token_hex(4)}"
    roots = top, top / "systemd", top / "unified"
    groups = [root / name for root in roots if (root / "cgroup.procs").exists()]
    for group in groups:
        group.mkdir()
    try:
        entering = "".join(f"echo $$ > {group}/cgroup.procs; " for group in groups)
        yield "sh", "-c", f'{entering}exec "$@"', "sh"
    finally:
        run("find", *groups, "-depth", "-type", "d", "-delete")


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    """With the units installed, and none started."""
    if os.geteuid() or not shutil.which("systemd-nspawn"):
        pytest.skip("needs root and systemd-nspawn")
    # This checkout and its Python may lie in a home folder, which the units cannot see.
    folders = [ROOT / "shared", ROOT / "cli", *ROOT.glob("services/*")]
    paths = [f"/opt/source/{folder.relative_to(ROOT)}" for folder in folders] + ["/opt/libraries"]
    script = tmp_path_factory.mktemp("systemd") / "codedcache"
    script.write_text(
        f"#!/bin/sh\nexport LD_LIBRARY_PATH=/opt/python/lib PYTHONPATH={':'.join(paths)}\n"
        f'exec /opt/python/bin/python{sysconfig.get_python_version()} -m codedcache_cli "$@"\n'
    )
    script.chmod(0o755)
    mounts = {script: INSTALLED, ROOT: "/opt/source", sys.base_prefix: "/opt/python"}
    mounts[sysconfig.get_path("purelib")] = "/opt/libraries"
    command = ["systemd-nspawn", "--directory=/", "--volatile=yes", "--private-network"]
    command += [
        "--register=no",
        "--keep-unit",
        "--link-journal=no",
        "--console=passive",
        "--machine=branch",
    ]
    command += [f"--bind-ro={source}:{target}" for source, target in mounts.items()]
    command += ["--boot", "systemd.unit=basic.target", "systemd.firstboot=off"]
    with own_control_group() as entering, subprocess.Popen([*entering, *command]) as process:
        try:
            eventually((machine := Machine(process)).booted)
            machine.run("bash", "-ec", installation())
            machine.write("/etc/codedcache/operator.token", machine.token)
            machine.write("/etc/codedcache/user.token", user_token(machine.token))
            yield machine
        finally:
            process.terminate()


def installation():
    """The manual's commands but for pip's, and then settings for a store of one server."""
    manual = (ROOT / "docs/systemd.md").read_text()
    commands = manual.partition("/bin/pip install .\n")[2].partition("\n\n")[0]
    return f"""
        mkdir -p /etc/systemd/system; cd /opt/source
        {commands}
        echo '127.0.0.1 localhost hub branch' > /etc/hosts
        printf 'CODEDCACHE_%s\\n' DATA_SERVERS=1 PARITY=0 >> /etc/codedcache/coordinator.env
    """


def test_a_node_starts_alone_and_says_what_it_waits_for(machine):
    machine.run("systemctl", "start", "codedcache-user")
    assert "coordinator" in machine.show("codedcache-user", "StatusText")


def test_the_units_serve_a_file_without_root_and_keep_it_across_a_crash(machine):
    machine.run("systemctl", "enable", "--now", *UNITS)
    eventually(lambda: {machine.show(unit, "StatusText") for unit in UNITS} == {"Ready."})
    text = content("film", 1 << 20).hex()
    machine.run(INSTALLED, "put", "-", "--name=film", input=text)
    machine.run(INSTALLED, "place", "--cache=50%")
    eventually(lambda: machine.read("film") == text)
    owners = machine.run("stat", "--format=%U %a", "/var/lib/codedcache/storage-A").stdout
    assert owners == "codedcache 700\n"

    machine.run("systemctl", "kill", "--signal=KILL", *UNITS)
    eventually(lambda: {machine.show(unit, "NRestarts") for unit in UNITS} == {"1"})
    eventually(lambda: {machine.show(unit, "StatusText") for unit in UNITS} == {"Ready."})
    machine.run(INSTALLED, "scrub")
    eventually(lambda: machine.read("film") == text)

    pids = [machine.show(unit, "MainPID") for unit in UNITS]
    machine.run("systemctl", "reload", *UNITS)
    assert [machine.show(unit, "MainPID") for unit in UNITS] == pids
    machine.run("systemctl", "stop", *UNITS)
    assert {machine.show(unit, "Result") for unit in UNITS} == {"success"}
    allowed = machine.show("codedcache-storage@A", "TimeoutStopUSec").removesuffix("s")
    assert int(allowed) > NodeSettings.model_fields["grace"].default


def test_a_wrong_setting_fails_the_start_and_is_named_in_the_journal(machine):
    machine.write("/etc/codedcache/storage-B.env", "CODEDCACHE_COORDINATOR=hub")
    assert machine.run("systemctl", "start", "codedcache-storage@B", check=False).returncode
    eventually(lambda: "--coordinator is 'hub'" in machine.run("journalctl", "--boot").stdout)
