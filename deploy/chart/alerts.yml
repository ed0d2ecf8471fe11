# Prometheus's alerting rules for codedcache. docs/operating.md says how to load them.
groups:
  - name: codedcache
    rules:
      - alert: CodedcacheServerDown
        expr: codedcache_servers_down > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Storage servers that are down: {{ $value }}."
          description: Each takes one parity to make up for. `codedcache status` says which and why.

      # A server that is down makes rows short too, and has its own alert.
      - alert: CodedcacheRowsNotHealed
        expr: codedcache_short_rows > 0 and codedcache_servers_down == 0
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: "Rows that have lacked a shard for an hour: {{ $value }}."
          description: Every server is up. `codedcache status` shows whether upkeep is healing them.

      - alert: CodedcacheNodeInTrouble
        expr: codedcache_troubled_nodes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Nodes with a full or hung disk, or with work that has failed: {{ $value }}."
          description: "`codedcache status` names them, and their logs have more."

      # Twice the default of --scrub-days. The metric is 0 until a new store's first scrub has ended.
      - alert: CodedcacheScrubOverdue
        expr: time() - codedcache_last_scrub_seconds > 14 * 86400 and codedcache_files > 0
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: A storage server has not been scrubbed for two weeks.
          description: Damage may go unnoticed. Check --upkeep and --quiet-hours, or run `codedcache scrub`.

      - alert: CodedcacheSiteCutOff
        expr: codedcache_site_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Site {{ $labels.site }} and its origin do not hear each other.
          description: The site serves only what it has. `codedcache status` says if it must be upgraded.

      # Without the coordinator's metrics, none of the rules above can fire.
      - alert: CodedcacheNodeNotScraped
        expr: up{job=~".*codedcache.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not give its metrics."
          description: The node is down, or Prometheus lacks the users' token.
