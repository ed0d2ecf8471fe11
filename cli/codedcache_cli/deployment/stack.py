"""The Swarm stack file, for several machines.

A volume stays on its machine, so every node is pinned to a label. Swarm can publish a port only
on all of a machine's addresses, so none is published.
"""

from codedcache_cli.deployment.shape import NODE_SETTINGS, Node, Shape


def stack_file(shape: Shape) -> str:
    nodes = shape.nodes
    services = "\n".join(map(_service, nodes))
    volumes = "\n".join(f"  {node.service}:" for node in nodes)
    return f"""\
# A cluster across machines, for `docker stack deploy`. docs/docker.md gives the steps.
{shape.heading("stack")}
version: "3.8"

x-node: &node
{NODE_SETTINGS}

x-deploy: &deploy
  # A name leads straight to its container, past the load balancer that drops idle connections.
  endpoint_mode: dnsrr
  # A data folder serves one process at a time.
  update_config: {{order: stop-first}}

services:
{services}
networks:
  storage: {{driver: overlay, internal: true}}
  site: {{driver: overlay, attachable: true}}

secrets:
  operator-token: {{external: true, name: codedcache-operator-token}}
  users-token: {{external: true, name: codedcache-users-token}}

volumes:
{volumes}
"""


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
