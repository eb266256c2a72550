# Scrapes the nodes of compose.yaml or kubernetes.yaml, and loads the alert rules.
#
# compose.yaml runs Prometheus with this file. Elsewhere, put two files beside it: alerts.yml, and
# weir-http-token, which holds the nodes' WEIR_HTTP_TOKEN. In Kubernetes, that is the key
# `http-token` of the secret `weir`, and a Prometheus in another namespace finds the nodes as
# weir-nodes.<their namespace>.svc.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # The alert WeirDown looks for a job of this name.
  - job_name: weir
    authorization: { credentials_file: weir-http-token }
    dns_sd_configs: [{ names: [weir-nodes], type: A, port: 7420 }]
