"""The Compose file, for one machine. It keeps to what both Compose 1.29 and Compose v2 accept."""

from codedcache_cli.deployment.cluster import COORDINATOR_URL, PORT, Deployment, Node


def compose_file(deployment: Deployment) -> str:
    nodes = deployment.nodes
    services = "\n".join(map(_service, nodes))
    volumes = "\n".join(f"  {node.service}:" for node in nodes)
    # The demo itself waits for every node but the relay, for which another cache may stand in.
    awaited = {node.service: "started" for node in nodes} | {deployment.front: "healthy"}
    started = "\n".join(f"      {s}: {{condition: service_{c}}}" for s, c in awaited.items())
    return f"""\
# A whole cluster on one machine: `docker compose up`. docs/docker.md explains it.
{deployment.heading("compose")}

x-container: &container
{deployment.node_settings}
    CODEDCACHE_URL: {COORDINATOR_URL}
  pull_policy: never
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]
  healthcheck: {{disable: true}}

x-node: &node
  <<: *container
  restart: unless-stopped
  depends_on:
    tokens: {{condition: service_completed_successfully}}
  healthcheck:
    test: [CMD, check-health, ready]
    interval: 15s
    timeout: 10s
    start_period: 5m

services:
  # Builds the image that all share, and makes the tokens at the first start.
  tokens:
    <<: *container
    build:
      context: .
      args: [BUILD_IMAGE, RUN_IMAGE]
    entrypoint: [make-tokens]
    command: []
    network_mode: none
    dns: []
    volumes: ["operator-token:/tokens/operator", "users-token:/tokens/users"]

{services}
  # Stores the folder $CODEDCACHE_LIBRARY or else a sample, places, delivers, reports and ends.
  demo:
    <<: *container
    entrypoint: [run-demo, --users, "{deployment.users}"]
    command: []
    networks: [site]
    volumes:
      - operator-token:/run/secrets:ro
      - type: bind
        source: ${{CODEDCACHE_LIBRARY:-/dev/null}}
        target: /library
        read_only: true
    depends_on:
{started}

  # The command line, as in `docker compose run --rm cli status`.
  cli:
    <<: *container
    profiles: [cli]
    networks: [site]
    volumes: ["operator-token:/run/secrets:ro"]

networks:
  storage: {{internal: true}}
  site: {{}}

volumes:
  operator-token:
  users-token:
{volumes}
"""


def _service(node: Node) -> str:
    text = f"""\
  {node.service}:
    <<: *node
    command: {node.command}
    networks: {node.networks}
    volumes: ["{node.service}:/data", "{node.token}:/run/secrets:ro"]
"""
    if node.role in ("coordinator", "user"):
        variable = f"CODEDCACHE_{node.service.upper().replace('-', '_')}_PORT"
        default = PORT + int(str(node.options.get("name", 0)))
        text += f'    ports: ["127.0.0.1:${{{variable}:-{default}}}:{PORT}"]\n'
    return text
