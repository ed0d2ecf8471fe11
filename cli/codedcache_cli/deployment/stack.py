"""The Swarm stack file, for several machines.

A volume stays on its machine, so every node is pinned to a label. Swarm can publish a port only
on all of a machine's addresses, so none is published.
"""

from codedcache_cli.deployment.cluster import Deployment, Node

_SPARE_ADDRESSES = 32
"""For containers that are being replaced, and for those that attach to read."""


def stack_file(deployment: Deployment) -> str:
    nodes = deployment.nodes
    services = "\n".join(map(_service, nodes))
    volumes = "\n".join(f"  {node.service}:" for node in nodes)
    return f"""\
# A cluster across machines, for `docker stack deploy`. docs/docker.md gives the steps.
{deployment.heading("stack")}
version: "3.8"

x-node: &node
{deployment.node_settings}

x-deploy: &deploy
  # A name leads straight to its container, past the load balancer that drops idle connections.
  endpoint_mode: dnsrr
  # A data folder serves one process at a time.
  update_config: {{order: stop-first}}

services:
{services}
networks:
  storage: {{driver: overlay, internal: true}}
{_site_network(deployment)}

secrets:
  operator-token: {{external: true, name: codedcache-operator-token}}
  users-token: {{external: true, name: codedcache-users-token}}

volumes:
{volumes}
"""


def _site_network(deployment: Deployment) -> str:
    """The definition of the network `site`, with a larger subnet if Swarm's own could run out.

    Each container on it takes an address, and so does each machine that runs one. That is up to two
    for each user, the relay and the coordinator. Swarm's own subnets have 253.
    """
    if 2 * (deployment.users + 2) + _SPARE_ADDRESSES <= 253:
        return "  site: {driver: overlay, attachable: true}"
    return """\
  site:
    driver: overlay
    attachable: true
    # The default of 253 addresses is too few for this many users on machines of their own.
    ipam: {config: [{subnet: "${CODEDCACHE_SITE_SUBNET:-10.213.0.0/23}"}]}"""


def _service(node: Node) -> str:
    return f"""\
  {node.service}:
    <<: *node
    command: {node.command}
    networks: {node.networks}
    volumes: ["{node.service}:/data", {{type: tmpfs, target: /tmp}}]
    secrets: [{{source: {node.token}, target: token}}]
    deploy:
      <<: *deploy
      placement: {{constraints: [node.labels.codedcache.{node.service} == true]}}
"""
