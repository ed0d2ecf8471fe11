"""What the Compose and stack files say, with no engine."""

import shlex

import pytest
import yaml
from typer.testing import CliRunner

from codedcache.errors import UsageError
from codedcache_cli.main import app
from tests.deploy.engine import ROOT

OTHER_SHAPE = ("--data-servers", "2", "--parity", "1", "--users", "3", "--layout", "striped")
both = pytest.mark.parametrize("command", ["compose", "stack"])


def written(*arguments):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def nodes(command):
    services = yaml.safe_load(written(command, *OTHER_SHAPE))["services"]
    return {name: s for name, s in services.items() if "serve" in s.get("command", "")}


@pytest.mark.parametrize(
    ("command", "path"), [("compose", "docker-compose.yml"), ("stack", "deploy/stack.yml")]
)
def test_the_committed_file_is_the_default_output(command, path):
    assert (ROOT / path).read_text() == written(command), f"run: codedcache {command} > {path}"


@both
def test_a_file_says_how_to_write_it_again(command):
    text = written(command, *OTHER_SHAPE)
    assert written(*shlex.split(text.splitlines()[2].removeprefix("#   codedcache"))) == text


@both
def test_each_node_of_another_shape_advertises_its_own_name(command):
    assert {name: node["command"] for name, node in nodes(command).items()} == {
        "coordinator": "serve coordinator --data-servers 2 --parity 1 --code raid --layout striped",
        "server-a": "serve storage --name A --advertise http://server-a:8000",
        "server-b": "serve storage --name B --advertise http://server-b:8000",
        "server-p": "serve storage --name P --advertise http://server-p:8000",
        "relay": "serve relay --advertise http://relay:8000",
        "user-1": "serve user --name 1 --advertise http://user-1:8000",
        "user-2": "serve user --name 2 --advertise http://user-2:8000",
        "user-3": "serve user --name 3 --advertise http://user-3:8000",
    }


@both
def test_with_a_site_the_users_call_only_that(command):
    text = written(command, *OTHER_SHAPE, "--site")
    assert written(*shlex.split(text.splitlines()[2].removeprefix("#   codedcache"))) == text
    services = yaml.safe_load(text)["services"]
    assert "relay" not in str(services)
    assert services["site"]["command"] == "serve site --name site --advertise http://site:8000"
    assert "operator-token" not in str(services["site"])
    assert services["user-2"]["command"].endswith("--coordinator http://site:8000")


@both
def test_no_user_shares_a_network_with_a_storage_server(command):
    found = nodes(command)
    for name, node in found.items():
        if name.startswith("user"):
            assert not set(node["networks"]) & set(found["server-a"]["networks"])


@both
def test_no_two_nodes_share_a_data_volume(command):
    mounts = [m for node in nodes(command).values() for m in node["volumes"] if ":/data" in m]
    assert len(set(mounts)) == len(nodes(command))


@both
def test_the_site_never_gets_the_operators_token(command):
    holders = {name for name, node in nodes(command).items() if "operator-token" in str(node)}
    assert holders == {"coordinator", "server-a", "server-b", "server-p"}


@both
def test_users_share_only_if_a_variable_says_so(command):
    assert nodes(command)["user-1"]["environment"]["CODEDCACHE_SHARE"] == "${CODEDCACHE_SHARE:-off}"


def test_compose_publishes_on_loopback_only():
    assert [port for node in nodes("compose").values() for port in node.get("ports", ())] == [
        "127.0.0.1:${CODEDCACHE_COORDINATOR_PORT:-8000}:8000",
        "127.0.0.1:${CODEDCACHE_USER_1_PORT:-8001}:8000",
        "127.0.0.1:${CODEDCACHE_USER_2_PORT:-8002}:8000",
        "127.0.0.1:${CODEDCACHE_USER_3_PORT:-8003}:8000",
    ]


def test_the_stack_pins_every_node_and_publishes_nothing():
    for name, node in nodes("stack").items():
        constraint = f"node.labels.codedcache.{name} == true"
        assert node["deploy"]["placement"]["constraints"] == [constraint]
        assert "ports" not in node


@pytest.mark.parametrize("users", [1, 108, 109, 200])
def test_the_stacks_site_has_an_address_for_every_container_and_its_machine(users):
    site = yaml.safe_load(written("stack", "--users", str(users)))["networks"]["site"]
    subnet = site.get("ipam", {"config": [{"subnet": "/24"}]})["config"][0]["subnet"]
    usable = 2 ** (32 - int(subnet.partition("/")[2].rstrip("}"))) - 3
    assert usable > 2 * (users + 2)


@both
@pytest.mark.parametrize(
    "options", ["--users 0", "--users 201", "--data-servers 16", "--code msr --parity 1"]
)
def test_an_impossible_shape_is_refused(command, options):
    with pytest.raises(UsageError):
        written(command, *options.split())
