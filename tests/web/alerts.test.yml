# For `promtool test rules`: a sound cluster raises nothing, and each fault raises its alert.
rule_files: [../../nats/alerts.yml]
tests:
  - name: sound
    interval: 1m
    input_series:
      - { series: 'up{job="weir",instance="a"}', values: 1x60 }
      - { series: 'up{job="weir",instance="b"}', values: 0x60 }
      - { series: 'weir_shards{job="weir"}', values: 16x60 }
      - { series: 'weir_shards_served{job="weir"}', values: 16x60 }
      - { series: 'weir_waiting_runs{job="weir",function="f"}', values: 5000x60 }
      - { series: 'weir_arrivals_total{job="weir",function="f"}', values: 0+100x60 }
      - { series: 'weir_admissions_total{job="weir",function="f"}', values: 0+100x60 }
      - { series: 'weir_dead_total{job="weir",function="f",reason="cancelled"}', values: 0+1x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 50m, exp_samples: [] }

  - name: a campaign that is filled for an hour, and then drains for a day as planned
    interval: 1m
    input_series:
      - { series: 'up{job="weir"}', values: 1x1500 }
      - { series: 'weir_oldest_wait_seconds{job="weir",function="f"}', values: 0+60x1500 }
      - { series: 'weir_waiting_runs{job="weir",function="f"}', values: 0+2400x60 144000-100x1439 }
      - { series: 'weir_blocked_runs{job="weir",function="f",blocker="throttled"}', values: 0+2400x60 144000-100x1439 }
      - { series: 'weir_blocked_runs{job="weir",function="f",blocker="backoff"}', values: 0x60 3x1439 }
      - { series: 'weir_blocked_runs{job="weir",function="f",blocker="no_workers"}', values: 0x1500 }
      - { series: 'weir_arrivals_total{job="weir",function="f"}', values: 0+2500x60 150000x1439 }
      - { series: 'weir_admissions_total{job="weir",function="f"}', values: 0+100x1500 }
      - { series: 'weir_attempts_total{job="weir",function="f",outcome="done"}', values: 0+96x1500 }
      - { series: 'weir_attempts_total{job="weir",function="f",outcome="failed"}', values: 0+2x1500 }
      - { series: 'weir_attempts_total{job="weir",function="f",outcome="rate_limited"}', values: 0+2x1500 }
    promql_expr_test:
      - { expr: 'count_over_time(ALERTS{alertstate="firing"}[24h])', eval_time: 24h, exp_samples: [] }

  - name: troubled
    interval: 1m
    input_series:
      - { series: 'up{job="weir"}', values: 0x400 }
      - { series: 'weir_shards{job="weir"}', values: 16x400 }
      - { series: 'weir_shards_served{job="weir"}', values: 15x400 }
      - { series: 'weir_shard_moves_total{job="weir"}', values: 0+8x400 }
      - { series: 'weir_router_lag_events{job="weir"}', values: 20000x400 }
      - { series: 'weir_blocked_runs{job="weir",function="f",blocker="no_workers"}', values: 999x400 }
      - { series: 'weir_blocked_runs{job="weir",function="f",blocker="paused"}', values: 1x400 }
      - { series: 'weir_blocked_runs{job="weir",function="f",blocker="backoff"}', values: 4000x400 }
      - { series: 'weir_attempts_total{job="weir",function="f",outcome="timed_out"}', values: 0+50x400 }
      - { series: 'weir_attempts_total{job="weir",function="f",outcome="rate_limited"}', values: 0+50x400 }
      - { series: 'weir_lost_outcomes_total{job="weir"}', values: 0+1x400 }
      - { series: 'weir_waiting_runs{job="weir",function="f"}', values: 5000x400 }
      - { series: 'weir_arrivals_total{job="weir",function="f"}', values: 0+200x400 }
      - { series: 'weir_admissions_total{job="weir",function="f"}', values: 0+100x400 }
      - { series: 'weir_dead_total{job="weir",function="f",reason="failed"}', values: 0+1x400 }
      - { series: 'weir_limit_debt{job="weir",limit="l"}', values: 40x400 }
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 390m
        exp_samples: [{ labels: "{}", value: 13 }]
