# Three NATS servers and three weir nodes. Set the six passwords below, then:
#
#   docker compose --file nats/compose.yaml up --build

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

  weir:
    build: { context: .., dockerfile: nats/Dockerfile }
    restart: unless-stopped
    deploy: { replicas: 3 }
    stop_grace_period: 30s
    volumes: ["../examples/weir.toml:/etc/weir/weir.toml:ro"]
    environment:
      NATS_URL: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
      NATS_USER: node
      NATS_PASSWORD: ${WEIR_NODE_PASSWORD:?}
      NATS_INBOX_PREFIX: _INBOX_node
      WEIR_CONFIG: /etc/weir/weir.toml
      WEIR_REPLICAS: "3"

volumes:
  nats-1:
  nats-2:
  nats-3:
