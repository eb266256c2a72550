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

  - name: troubled
    interval: 1m
    input_series:
      - { series: 'up{job="weir"}', values: 0x60 }
      - { series: 'weir_shards{job="weir"}', values: 16x60 }
      - { series: 'weir_shards_served{job="weir"}', values: 15x60 }
      - { series: 'weir_shard_moves_total{job="weir"}', values: 0+8x60 }
      - { series: 'weir_router_lag_events{job="weir"}', values: 20000x60 }
      - { series: 'weir_oldest_wait_seconds{job="weir",function="f"}', values: 3000+60x60 }
      - { series: 'weir_waiting_runs{job="weir",function="f"}', values: 5000x60 }
      - { series: 'weir_arrivals_total{job="weir",function="f"}', values: 0+200x60 }
      - { series: 'weir_admissions_total{job="weir",function="f"}', values: 0+100x60 }
      - { series: 'weir_dead_total{job="weir",function="f",reason="failed"}', values: 0+1x60 }
      - { series: 'weir_limit_debt{job="weir",limit="l"}', values: 40x60 }
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples: [{ labels: "{}", value: 8 }]
