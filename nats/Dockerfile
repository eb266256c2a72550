# From the root of the repository:
#
#   docker build --file nats/Dockerfile --tag weir .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin weir

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/target/release/weir /usr/local/bin/weir
USER 65534:65534
ENTRYPOINT ["weir"]
CMD ["serve"]
