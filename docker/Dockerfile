# From the repository's root: docker build -f docker/Dockerfile -t reelgate .
FROM rust:1-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release --bin reelgate

FROM debian:bookworm-slim
# Debian drops a package's version with each fix, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates fuse3 \
    && rm -rf /var/lib/apt/lists/* \
    && echo user_allow_other >> /etc/fuse.conf \
    && useradd --uid 10001 --user-group --home-dir /var/lib/reelgate --shell /usr/sbin/nologin reelgate \
    && install -d -o reelgate -g reelgate /var/cache/reelgate /var/lib/reelgate
COPY --from=build /src/target/release/reelgate /usr/local/bin/reelgate

USER 10001:10001
ENV XDG_CACHE_HOME=/var/cache XDG_STATE_HOME=/var/lib
VOLUME ["/var/cache/reelgate", "/var/lib/reelgate"]
EXPOSE 60001 60002
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s CMD ["reelgate", "health", "/etc/reelgate/config.yaml"]
ENTRYPOINT ["reelgate"]
CMD ["run", "/etc/reelgate/config.yaml"]
