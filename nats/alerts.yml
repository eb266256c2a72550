# Prometheus rules for Weir. Scrape every node's /metrics in a job named `weir`, one job for each
# namespace, and list this file under `rule_files`, as prometheus.yml does.
groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: absent(up{job="weir"} == 1)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No node answers. Events wait in JetStream, and no run starts.

      - alert: WeirShardsUnserved
        expr: sum by (job) (weir_shards_served) < max by (job) (weir_shards)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Some shards are not served, so their keys stand still. Run `weir doctor`.

      - alert: WeirRouterBehind
        expr: max by (job) (weir_router_lag_events) > 10000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} events are not yet routed. Storage is full, or publishers are too fast."

      - alert: WeirShardsFlapping
        expr: sum by (job) (increase(weir_shard_moves_total[15m])) > 4 * max by (job) (weir_shards)
        labels: { severity: warning }
        annotations:
          summary: Shards keep moving. Look for nodes that restart, stall or lose NATS.

      - alert: WeirLongWait
        expr: max by (job, function) (weir_oldest_wait_seconds) > 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A run has waited over an hour. Run `weir status {{ $labels.function }}`."

      - alert: WeirBacklogGrowing
        expr: >-
          sum by (job, function) (rate(weir_arrivals_total[15m]))
            > 1.2 * sum by (job, function) (rate(weir_admissions_total[15m]))
          and sum by (job, function) (weir_waiting_runs) > 1000
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Runs of {{ $labels.function }} arrive faster than they may start."

      - alert: WeirRunsDying
        expr: sum by (job, reason) (increase(weir_dead_total{reason!~"cancelled|rejected"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Runs are dying. Run `weir dead list --reason {{ $labels.reason }} --since 15m`."

      - alert: WeirLimitInDebt
        expr: max by (job, limit) (weir_limit_debt) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Real use went over {{ $labels.limit }}. Raise the estimates, then `weir reset` it."
