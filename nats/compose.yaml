# Three NATS servers, three weir nodes and Prometheus. From the root of the repository, make the
# secrets once, and start everything:
#
#   for name in NATS_ROUTE_PASSWORD WEIR_HTTP_TOKEN WEIR_NODE_PASSWORD WEIR_OPERATOR_PASSWORD \
#     WEIR_PUBLISHER_PASSWORD WEIR_SUBSCRIBER_PASSWORD WEIR_WORKER_PASSWORD
#   do echo "$name=s$(openssl rand -hex 16)"; done >nats/.env
#   docker compose --file nats/compose.yaml up --build
#
# The nodes serve HTTP on 127.0.0.1, ports 7420 to 7422. The dashboard, the API and /metrics ask for
# WEIR_HTTP_TOKEN. Prometheus is on port 9090, and NATS on ports 4222 to 4224.

name: weir

x-nats: &nats
  image: nats:2.10.27
  restart: unless-stopped
  entrypoint:
    - /nats-server
    - --config=/etc/nats/one-host.conf
    - --store_dir=/data
    - --routes=nats://route:${NATS_ROUTE_PASSWORD:?}@nats-1:6222,nats://route:${NATS_ROUTE_PASSWORD:?}@nats-2:6222,nats://route:${NATS_ROUTE_PASSWORD:?}@nats-3:6222
  environment:
    NATS_ROUTE_PASSWORD: ${NATS_ROUTE_PASSWORD:?}
    WEIR_NODE_PASSWORD: ${WEIR_NODE_PASSWORD:?}
    WEIR_OPERATOR_PASSWORD: ${WEIR_OPERATOR_PASSWORD:?}
    WEIR_PUBLISHER_PASSWORD: ${WEIR_PUBLISHER_PASSWORD:?}
    WEIR_SUBSCRIBER_PASSWORD: ${WEIR_SUBSCRIBER_PASSWORD:?}
    WEIR_WORKER_PASSWORD: ${WEIR_WORKER_PASSWORD:?}

x-weir: &weir
  build: { context: .., dockerfile: nats/Dockerfile }
  restart: unless-stopped
  stop_grace_period: 30s
  volumes: ["../examples/weir.toml:/etc/weir/weir.toml:ro"]
  # Prometheus finds all the nodes under this one name.
  networks: { default: { aliases: [weir-nodes] } }
  environment:
    NATS_URL: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
    NATS_USER: node
    NATS_PASSWORD: ${WEIR_NODE_PASSWORD:?}
    NATS_INBOX_PREFIX: _INBOX_node
    WEIR_CONFIG: /etc/weir/weir.toml
    WEIR_REPLICAS: "3"
    # Nothing outside a container can reach that container's own loopback address.
    WEIR_HTTP: 0.0.0.0:7420
    WEIR_HTTP_TOKEN: ${WEIR_HTTP_TOKEN:?}

services:
  nats-1:
    <<: *nats
    command: [--server_name=nats-1]
    volumes: [".:/etc/nats:ro", "nats-1:/data"]
    ports: ["127.0.0.1:4222:4222"]
  nats-2:
    <<: *nats
    command: [--server_name=nats-2]
    volumes: [".:/etc/nats:ro", "nats-2:/data"]
    ports: ["127.0.0.1:4223:4222"]
  nats-3:
    <<: *nats
    command: [--server_name=nats-3]
    volumes: [".:/etc/nats:ro", "nats-3:/data"]
    ports: ["127.0.0.1:4224:4222"]

  weir-1:
    <<: *weir
    ports: ["127.0.0.1:7420:7420"]
  weir-2:
    <<: *weir
    ports: ["127.0.0.1:7421:7420"]
  weir-3:
    <<: *weir
    ports: ["127.0.0.1:7422:7420"]

  prometheus:
    image: prom/prometheus:v2.53.3
    restart: unless-stopped
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
    secrets: [{ source: http-token, target: /etc/prometheus/weir-http-token }]
    ports: ["127.0.0.1:9090:9090"]

secrets:
  http-token: { environment: WEIR_HTTP_TOKEN }

volumes:
  nats-1:
  nats-2:
  nats-3:
