"""Running the real clients, with no settings but those that a test gives them."""

import os
import sys
from contextlib import contextmanager
from pathlib import Path

import boto3
from botocore.config import Config

from tests.cluster.harness import eventually
from tests.cluster.test_site import connected
from tests.deploy.engine import run

SERVERS = "A", "B", "P", "Q"


def program(home, *command, check=True, **variables):
    """Run a client in a home of its own. Nothing that it is told leads off this machine."""
    home.mkdir(parents=True, exist_ok=True)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = {"PATH": path, "HOME": home, "XDG_RUNTIME_DIR": home, "no_proxy": "*"}
    env |= {"HF_HUB_DISABLE_UPDATE_CHECK": 1, "AWS_EC2_METADATA_DISABLED": "true"} | variables
    return run(
        *command, env={k: str(v) for k, v in env.items()}, cwd=home, check=check, timeout=200
    )


def in_step(cluster):
    """Wait until the site has heard of every change."""

    def names(client):
        return [(file.name, file.sha256, file.revised) for file in client.files()]

    with cluster.at_site() as site:
        eventually(lambda: names(site) == names(cluster.client))


def stored(cluster, sizes):
    files = cluster.put(sizes)
    in_step(cluster)
    return files


def reader(cluster, name="anna", **limits):
    """A new reader's token, once the site has heard of it."""
    token = cluster.client.add_reader(name, **limits).token
    eventually(lambda: cluster.http("HEAD", "1", "/files/", token=token).is_success)
    return token


def host(cluster, user="1"):
    return cluster.url(user).removeprefix("http://")


@contextmanager
def s3_client(url, key, secret, **config):
    config = Config(retries={"total_max_attempts": 1}, proxies={}, **config)
    credentials = {"aws_access_key_id": key, "aws_secret_access_key": secret}
    client = boto3.client("s3", "us-east-1", endpoint_url=url, config=config, **credentials)
    try:
        yield client
    finally:
        client.close()


def payload(cluster):
    """What the site's relay has received from the servers."""
    with cluster.at_site() as site:
        return site.status().sites[0].line_bytes


def cut_off(cluster):
    """Stop the origin. Then restart the site and its users, so that they rely on their disks."""
    for name in ("coordinator", *SERVERS):
        cluster.kill(name)
    eventually(lambda: not connected(cluster))
    for name in ("site", "1", "2"):
        cluster.processes[name].terminate()
        cluster.processes[name].join()
        cluster.kill(name)
    for name in ("site", "1", "2"):
        cluster.start(name, wait=False)
    for name in ("1", "2"):
        eventually(lambda user=name: cluster.http("GET", user, "/health/ready").is_success)
