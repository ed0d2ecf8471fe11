# docs/kubernetes.md explains these. By default one release has both an origin and a site.

image:
  # Where you have pushed the image that the Dockerfile builds.
  repository: ""
  # By default, the chart's version.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Each token is the key `token` of a Secret. An origin makes those of its two Secrets that are
# missing, and never changes or deletes one. A site without an origin needs `users`.
tokens:
  # The Secrets' names. By default, the release's with -operator-token and -users-token.
  operator: ""
  users: ""
  # Turn this off if you bring both, and the chart needs no rights to Secrets.
  make: true

tls:
  # A Secret with tls.crt and tls.key. The coordinator, the servers and the site then serve HTTPS.
  secret: ""
  # A Secret with ca.crt, if the system does not know the authority of the certificates.
  authority: ""

# The seconds of silence after which a node counts as down.
patience: 15
# The most seconds that a node takes to finish its work when its pod is deleted.
grace: 25

origin:
  enabled: true
  # These are fixed once a file is stored, except that `codedcache servers add` adds a data server.
  store:
    dataServers: 4
    parity: 2
    code: raid
    layout: whole

  # A site in another cluster must reach the coordinator and every server. Give them an Ingress, or
  # else a LoadBalancer each and a `serverUrl`.
  ingress:
    enabled: false
    # The coordinator's. The servers are a.HOST, b.HOST and so on.
    host: ""
    className: ""
    # Lift the controller's limits on the size of an upload and on the time of a request here.
    annotations: {}
    # A Secret with a certificate for HOST and *.HOST.
    tlsSecret: ""
  serviceType: ClusterIP
  # Where all nodes reach a server, with {name} for its letter, as in http://{name}.example.com:8000.
  serverUrl: ""

  coordinator:
    # Options of `codedcache serve coordinator`, such as {quiet-hours: "22:00-06:00"}.
    settings: {}
    volume: {size: 10Gi, storageClass: ""}
    resources:
      requests: {cpu: 250m, memory: 256Mi}
    nodeSelector: {}
    tolerations: []

  servers:
    volume: {size: 100Gi, storageClass: ""}
    # The servers are spread evenly over the values of this label.
    topologyKey: kubernetes.io/hostname
    # How many a drain may take away at a time. It is never more than the parity.
    maxUnavailable: 2
    resources:
      requests: {cpu: 100m, memory: 192Mi}
    nodeSelector: {}
    tolerations: []

site:
  enabled: true
  # It must differ from every other site's. Beside an origin it is "local" by default.
  name: ""
  # The URL of the origin's coordinator, if that is not in this release.
  origin: ""
  # The disk for what the site has fetched. The volume also holds its copy of the catalogue.
  spool: 8GiB
  volume: {size: 10Gi, storageClass: ""}
  resources:
    requests: {cpu: 250m, memory: 384Mi}
  nodeSelector: {}
  tolerations: []

  # One on every machine.
  users:
    cache: 10GiB
    # The disk for what it has read, besides the cache.
    keep: 2GiB
    # How fast each may send to the others, such as 100Mbit or unlimited.
    share: "off"
    # Both lie in FOLDER/NAMESPACE/RELEASE on the machine.
    folder: /var/lib/codedcache
    resources:
      requests: {cpu: 100m, memory: 256Mi}
    nodeSelector: {}
    tolerations: []

  # Makes each machine's user a registry mirror of its containerd.
  mirror:
    enabled: false
    # containerd's `config_path`.
    folder: /etc/containerd/certs.d
    # The user also listens on this port of its machine.
    port: 8020
    # The seconds for which a pull waits for the user's next bytes, before it asks the registry.
    wait: 10
    resources:
      requests: {cpu: 10m, memory: 64Mi}

# For the Prometheus Operator.
monitoring:
  serviceMonitor: false
  # A PrometheusRule with the chart's alerts.yml.
  alerts: false
  # The labels by which your Prometheus selects both.
  labels: {}
