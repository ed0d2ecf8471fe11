"""Commands that need no cluster, and bad input."""

import json
import signal
import socket
import subprocess
import sys

import pytest

from codedcache_cli import main
from tests.cli.running import clean_environment

COMMANDS = [command.name or command.callback.__name__ for command in main.app.registered_commands]


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run a command line in this process, and return its status, output and errors."""

    def run(line):
        monkeypatch.setattr(sys, "argv", ["codedcache", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main.main()
        return ended.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CODEDCACHE_URL", raising=False)
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    handlers = {number: signal.getsignal(number) for number in numbers}
    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


def test_plan_gives_the_papers_example(run):
    line = "plan --data-servers 2 --parity 1 --t 3 --requests A1,A2,A3,B4,B1,B2 --json --scheme "
    plan = json.loads(run(line + "split")[1])
    assert plan["loads"] == pytest.approx({"A": 3 / 8, "B": 3 / 8, "P": 3 / 8})
    assert plan["cache_files"] == pytest.approx(4, rel=1e-4)
    assert plan["lower_bound"] == pytest.approx(3 / 8)
    plan = json.loads(run(line + "direct --messages")[1])
    first = {"server": "A", "users": [1, 2, 3, 4], "terms": ["A1^11", "A2^5", "A3^2"]}
    assert plan["messages"][0] == first


@pytest.mark.parametrize(
    ("options", "peak"),
    [
        ("--t 2 --demand one-server", 8 / 9),
        ("--t 2 --demand one-server --code msr", 2 / 3),
        ("--t 2 --demand same-file --scheme direct", 3 / 4),
        ("--t 2 --down A", 1.34286),
        ("--t 2 --layout striped", 2 / 6),
        ("--cache 25% --demand one-server", 8 / 9),
        ("--cache 8MiB --file-size 1MiB", 0),
        ("--t 1 --requests A1,-,- --scheme uncoded", 2 / 3),
    ],
)
def test_plan_options(run, options, peak):
    status, out, _ = run(f"plan {options} --json")
    assert status == 0
    assert json.loads(out)["peak_load"] == pytest.approx(peak, abs=0.002)


def test_plan_spares_a_slow_link(run):
    line = (
        "plan --data-servers 1 --parity 1 --t 0 --requests A1 --link A=10Mbit --link 30mbit --json"
    )
    assert json.loads(run(line)[1])["loads"] == pytest.approx({"A": 0.25, "P": 0.75})


def test_plan_with_users_that_share(run):
    plan = json.loads(run("plan --t 2 --share unlimited --json")[1])
    assert (plan["peak_load"], plan["lower_bound"]) == (0, 0)
    assert plan["neighbours"] == pytest.approx({str(user): 3 / 8 for user in range(1, 9)})
    line = "plan --t 2 --link 50Mbit --json"
    alone, helped = (json.loads(run(line + more)[1]) for more in ("", " --share 10Mbit"))
    assert alone["neighbours"] == {}
    assert alone["peak_load"] / helped["peak_load"] == pytest.approx(1.43, abs=0.01)
    assert "no lower peak at the servers while" in run("plan --t 2 --share 10Mbit")[1]


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("demo --t 9", 2, "t = 9 is out of range for 8 users; choose 0 to 8"),
        ("plan --t -1", 2, "t = -1 is out of range"),
        ("demo --requests nope.bin", 2, "no file 'nope.bin'"),
        ("plan --requests A1,E1", 2, "no file 'E1'"),
        ("plan --files 4 --requests A2", 2, "from A1 to D1"),
        ("demo empty", 2, "holds no files"),
        ("demo missing", 2, "does not exist"),
        ("demo --users 40 --t 20", 2, "too many segments"),
        ("demo --data-servers 16", 2, "choose 1 to 15"),
        ("demo --code msr --parity 1", 2, "needs 2 parity servers"),
        ("demo --scheme pairing --parity 0", 2, "choose from auto, uncoded, direct"),
        ("demo --scheme best", 2, "no scheme 'best'"),
        ("demo --cache 25% --t 2", 2, "give only one"),
        ("demo --cache lots", 2, "'lots'"),
        ("demo --down Z", 2, "no server 'Z'"),
        ("demo --users 2 --requests A1,A2,A3", 2, "--users is 2"),
        ("demo --requests -,-", 2, "Every user is idle"),
        ("demo --share fast", 2, "'fast'"),
        ("demo --running --share unlimited", 2, "leave out --share"),
        ("up --state new --share 1kbit", 2, "100"),
        ("plan --cache 2GiB", 2, "--file-size"),
        ("plan --down A,B,P", 1, "missing: A, B, P"),
        ("ls", 2, "give --state DIR"),
        ("ls --state empty", 1, "No cluster is running"),
        ("serve storage --name A", 2, "--data-dir"),
    ],
)
def test_bad_input_gets_one_sentence(run, tmp_path, line, status, words):
    (tmp_path / "empty").mkdir()
    code, out, errors = run(line)
    assert (code, out) == (status, "")
    assert words in errors
    assert len(errors.splitlines()) == 1


def test_a_port_in_use_is_named(run):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        code, _, errors = run(f"demo --port {port}")
    assert code == 1
    assert errors.startswith(f"codedcache: Port {port} on 127.0.0.1 is in use;")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(run, command):
    assert f"Example:\n    codedcache {command}" in run(f"{command} --help")[1]


def test_version(run):
    assert run("--version")[:2] == (0, "codedcache 0.3.0\n")


@pytest.mark.parametrize("line", ["--help", "ls"])
def test_quick_commands_import_nothing_heavy(line):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "codedcache_cli", line],
            capture_output=True,
            text=True,
            env=clean_environment(CODEDCACHE_URL=url, CODEDCACHE_TOKEN="x" * 16),
        )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert ("httpx" if line == "ls" else "typer") in imported
    assert not imported & {"highspy", "matplotlib", "numpy", "fastapi"}
