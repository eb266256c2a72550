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

      # The rules on waiting runs go by what blocks them. Runs that wait for a throttle, a named limit
      # or busy workers are going as planned, however long they wait.
      - alert: WeirNoWorkers
        expr: sum by (job, function) (weir_blocked_runs{blocker="no_workers"}) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Runs of {{ $labels.function }} wait, and no worker is there to take them."

      - alert: WeirRateLimited
        expr: >-
          sum by (job, function) (rate(weir_attempts_total{outcome="rate_limited"}[15m]))
            > 0.1 * sum by (job, function) (rate(weir_attempts_total{outcome!="no_workers"}[15m]))
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: "Over a tenth of the attempts of {{ $labels.function }} get a 429. Lower its limit."

      - alert: WeirAttemptsFailing
        expr: >-
          sum by (job, function) (rate(weir_attempts_total{outcome=~"failed|timed_out|not_accepted"}[15m]))
            > 0.25 * sum by (job, function) (rate(weir_attempts_total{outcome!="no_workers"}[15m]))
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: "Over a quarter of the attempts of {{ $labels.function }} fail or go unanswered."

      - alert: WeirLongWait
        expr: >-
          sum by (job, function, blocker) (weir_blocked_runs{blocker=~"paused|storage_full"}) > 0
          or sum by (job, function, blocker) (weir_blocked_runs{blocker=~"cooldown|backoff|decreasing"})
            > on (job, function) group_left 0.5 * sum by (job, function) (weir_waiting_runs)
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Runs have been held by {{ $labels.blocker }} for an hour. Run `weir status {{ $labels.function }}`."

      - alert: WeirBacklogGrowing
        expr: >-
          sum by (job, function) (rate(weir_arrivals_total[15m]))
            > 1.2 * sum by (job, function) (rate(weir_admissions_total[15m]))
          and sum by (job, function) (weir_waiting_runs) > 1000
        # Filling a campaign takes a while too, but it ends.
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "For hours, runs of {{ $labels.function }} have arrived faster than they may start."

      - alert: WeirHistoryIncomplete
        expr: sum by (job) (increase(weir_lost_outcomes_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Runs end, and their history cannot be written. Run `weir status`.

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
