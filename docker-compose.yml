# A whole cluster on one machine: `docker compose up`. docs/docker.md explains it.
# Written by:
#   codedcache compose --data-servers 4 --parity 2 --code raid --layout whole --users 8

x-container: &container
  image: ${CODEDCACHE_IMAGE:-codedcache}
  init: true
  read_only: true
  # A node may take 25 s to finish its work.
  stop_grace_period: 30s
  cap_drop: [ALL]
  # The engine resolves the nodes' names. This keeps an absent node's name from being looked up
  # outside, where a stranger could answer to it and be sent the token.
  dns: 127.0.0.1
  environment:
    # Some engines leave such a look-up unanswered, and a node cannot stop while it waits.
    RES_OPTIONS: "timeout:1 attempts:3"
    CODEDCACHE_COORDINATOR: http://coordinator:8000
    CODEDCACHE_RELAY: http://relay:8000
    # How fast each user may send to the others, such as 10Mbit or unlimited.
    CODEDCACHE_SHARE: "${CODEDCACHE_SHARE:-off}"
    CODEDCACHE_URL: http://coordinator:8000
  pull_policy: never
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]
  healthcheck: {disable: true}

x-node: &node
  <<: *container
  restart: unless-stopped
  depends_on:
    tokens: {condition: service_completed_successfully}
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

  coordinator:
    <<: *node
    command: serve coordinator --data-servers 4 --parity 2 --code raid --layout whole
    networks: [storage, site]
    volumes: ["coordinator:/data", "operator-token:/run/secrets:ro"]
    ports: ["127.0.0.1:${CODEDCACHE_COORDINATOR_PORT:-8000}:8000"]

  server-a:
    <<: *node
    command: serve storage --name A --advertise http://server-a:8000
    networks: [storage]
    volumes: ["server-a:/data", "operator-token:/run/secrets:ro"]

  server-b:
    <<: *node
    command: serve storage --name B --advertise http://server-b:8000
    networks: [storage]
    volumes: ["server-b:/data", "operator-token:/run/secrets:ro"]

  server-c:
    <<: *node
    command: serve storage --name C --advertise http://server-c:8000
    networks: [storage]
    volumes: ["server-c:/data", "operator-token:/run/secrets:ro"]

  server-d:
    <<: *node
    command: serve storage --name D --advertise http://server-d:8000
    networks: [storage]
    volumes: ["server-d:/data", "operator-token:/run/secrets:ro"]

  server-p:
    <<: *node
    command: serve storage --name P --advertise http://server-p:8000
    networks: [storage]
    volumes: ["server-p:/data", "operator-token:/run/secrets:ro"]

  server-q:
    <<: *node
    command: serve storage --name Q --advertise http://server-q:8000
    networks: [storage]
    volumes: ["server-q:/data", "operator-token:/run/secrets:ro"]

  relay:
    <<: *node
    command: serve relay --advertise http://relay:8000
    networks: [storage, site]
    volumes: ["relay:/data", "users-token:/run/secrets:ro"]

  user-1:
    <<: *node
    command: serve user --name 1 --advertise http://user-1:8000
    networks: [site]
    volumes: ["user-1:/data", "users-token:/run/secrets:ro"]
    ports: ["127.0.0.1:${CODEDCACHE_USER_1_PORT:-8001}:8000"]

  user-2:
    <<: *node
    command: serve user --name 2 --advertise http://user-2:8000
    networks: [site]
    volumes: ["user-2:/data", "users-token:/run/secrets:ro"]
    ports: ["127.0.0.1:${CODEDCACHE_USER_2_PORT:-8002}:8000"]

  user-3:
    <<: *node
    command: serve user --name 3 --advertise http://user-3:8000
    networks: [site]
    volumes: ["user-3:/data", "users-token:/run/secrets:ro"]
    ports: ["127.0.0.1:${CODEDCACHE_USER_3_PORT:-8003}:8000"]

  user-4:
    <<: *node
    command: serve user --name 4 --advertise http://user-4:8000
    networks: [site]
    volumes: ["user-4:/data", "users-token:/run/secrets:ro"]
    ports: ["127.0.0.1:${CODEDCACHE_USER_4_PORT:-8004}:8000"]

  user-5:
    <<: *node
    command: serve user --name 5 --advertise http://user-5:8000
    networks: [site]
    volumes: ["user-5:/data", "users-token:/run/secrets:ro"]
    ports: ["127.0.0.1:${CODEDCACHE_USER_5_PORT:-8005}:8000"]

  user-6:
    <<: *node
    command: serve user --name 6 --advertise http://user-6:8000
    networks: [site]
    volumes: ["user-6:/data", "users-token:/run/secrets:ro"]
    ports: ["127.0.0.1:${CODEDCACHE_USER_6_PORT:-8006}:8000"]

  user-7:
    <<: *node
    command: serve user --name 7 --advertise http://user-7:8000
    networks: [site]
    volumes: ["user-7:/data", "users-token:/run/secrets:ro"]
    ports: ["127.0.0.1:${CODEDCACHE_USER_7_PORT:-8007}:8000"]

  user-8:
    <<: *node
    command: serve user --name 8 --advertise http://user-8:8000
    networks: [site]
    volumes: ["user-8:/data", "users-token:/run/secrets:ro"]
    ports: ["127.0.0.1:${CODEDCACHE_USER_8_PORT:-8008}:8000"]

  # Stores the folder $CODEDCACHE_LIBRARY or else a sample, places, delivers, reports and ends.
  demo:
    <<: *container
    entrypoint: [run-demo, --users, "8"]
    command: []
    networks: [site]
    volumes:
      - operator-token:/run/secrets:ro
      - type: bind
        source: ${CODEDCACHE_LIBRARY:-/dev/null}
        target: /library
        read_only: true
    depends_on:
      coordinator: {condition: service_started}
      server-a: {condition: service_started}
      server-b: {condition: service_started}
      server-c: {condition: service_started}
      server-d: {condition: service_started}
      server-p: {condition: service_started}
      server-q: {condition: service_started}
      relay: {condition: service_healthy}
      user-1: {condition: service_started}
      user-2: {condition: service_started}
      user-3: {condition: service_started}
      user-4: {condition: service_started}
      user-5: {condition: service_started}
      user-6: {condition: service_started}
      user-7: {condition: service_started}
      user-8: {condition: service_started}

  # The command line, as in `docker compose run --rm cli status`.
  cli:
    <<: *container
    profiles: [cli]
    networks: [site]
    volumes: ["operator-token:/run/secrets:ro"]

networks:
  storage: {internal: true}
  site: {}

volumes:
  operator-token:
  users-token:
  coordinator:
  server-a:
  server-b:
  server-c:
  server-d:
  server-p:
  server-q:
  relay:
  user-1:
  user-2:
  user-3:
  user-4:
  user-5:
  user-6:
  user-7:
  user-8:
