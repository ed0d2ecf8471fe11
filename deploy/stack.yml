# A cluster across machines, for `docker stack deploy`. docs/docker.md gives the steps.
# Written by:
#   codedcache stack --data-servers 4 --parity 2 --code raid --layout whole --users 8
version: "3.8"

x-node: &node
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

x-deploy: &deploy
  # A name leads straight to its container, past the load balancer that drops idle connections.
  endpoint_mode: dnsrr
  # A data folder serves one process at a time.
  update_config: {order: stop-first}

services:
  coordinator:
    <<: *node
    command: serve coordinator --data-servers 4 --parity 2 --code raid --layout whole
    networks: [storage, site]
    volumes: ["coordinator:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: operator-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.coordinator == true]}

  server-a:
    <<: *node
    command: serve storage --name A --advertise http://server-a:8000
    networks: [storage]
    volumes: ["server-a:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: operator-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.server-a == true]}

  server-b:
    <<: *node
    command: serve storage --name B --advertise http://server-b:8000
    networks: [storage]
    volumes: ["server-b:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: operator-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.server-b == true]}

  server-c:
    <<: *node
    command: serve storage --name C --advertise http://server-c:8000
    networks: [storage]
    volumes: ["server-c:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: operator-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.server-c == true]}

  server-d:
    <<: *node
    command: serve storage --name D --advertise http://server-d:8000
    networks: [storage]
    volumes: ["server-d:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: operator-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.server-d == true]}

  server-p:
    <<: *node
    command: serve storage --name P --advertise http://server-p:8000
    networks: [storage]
    volumes: ["server-p:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: operator-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.server-p == true]}

  server-q:
    <<: *node
    command: serve storage --name Q --advertise http://server-q:8000
    networks: [storage]
    volumes: ["server-q:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: operator-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.server-q == true]}

  relay:
    <<: *node
    command: serve relay --advertise http://relay:8000
    networks: [storage, site]
    volumes: ["relay:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: users-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.relay == true]}

  user-1:
    <<: *node
    command: serve user --name 1 --advertise http://user-1:8000
    networks: [site]
    volumes: ["user-1:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: users-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.user-1 == true]}

  user-2:
    <<: *node
    command: serve user --name 2 --advertise http://user-2:8000
    networks: [site]
    volumes: ["user-2:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: users-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.user-2 == true]}

  user-3:
    <<: *node
    command: serve user --name 3 --advertise http://user-3:8000
    networks: [site]
    volumes: ["user-3:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: users-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.user-3 == true]}

  user-4:
    <<: *node
    command: serve user --name 4 --advertise http://user-4:8000
    networks: [site]
    volumes: ["user-4:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: users-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.user-4 == true]}

  user-5:
    <<: *node
    command: serve user --name 5 --advertise http://user-5:8000
    networks: [site]
    volumes: ["user-5:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: users-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.user-5 == true]}

  user-6:
    <<: *node
    command: serve user --name 6 --advertise http://user-6:8000
    networks: [site]
    volumes: ["user-6:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: users-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.user-6 == true]}

  user-7:
    <<: *node
    command: serve user --name 7 --advertise http://user-7:8000
    networks: [site]
    volumes: ["user-7:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: users-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.user-7 == true]}

  user-8:
    <<: *node
    command: serve user --name 8 --advertise http://user-8:8000
    networks: [site]
    volumes: ["user-8:/data", {type: tmpfs, target: /tmp}]
    secrets: [{source: users-token, target: token}]
    deploy:
      <<: *deploy
      placement: {constraints: [node.labels.codedcache.user-8 == true]}

networks:
  storage: {driver: overlay, internal: true}
  site: {driver: overlay, attachable: true}

secrets:
  operator-token: {external: true, name: codedcache-operator-token}
  users-token: {external: true, name: codedcache-users-token}

volumes:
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
