FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
# `cluster` adds PostgreSQL, S3 and Redis.
ARG FEATURES=
RUN cargo build --release --locked --features "$FEATURES" --bin keystead-homeserver --bin keystead-relay

FROM node:22-bookworm-slim AS authenticator
COPY sdk/js /src/sdk/js
COPY authenticator-web /src/authenticator-web
WORKDIR /src/authenticator-web
RUN npm ci && npm run build

FROM debian:bookworm-slim
# The certificates are for discovery through HTTPS relays.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -r /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home keystead \
    && install --directory --owner keystead --group keystead --mode 700 /data /backups /shared
COPY --from=build /src/target/release/keystead-homeserver /src/target/release/keystead-relay /usr/local/bin/
# To serve it, set KEYSTEAD_AUTHENTICATOR_DIR to this folder, and KEYSTEAD_AUTHENTICATOR_URL.
COPY --from=authenticator /src/authenticator-web/dist /usr/share/keystead/authenticator
USER keystead
# Give KEYSTEAD_PUBLIC_URL when you run it, or nobody on another machine can sign up.
ENV KEYSTEAD_DATA_DIR=/data KEYSTEAD_LISTEN=0.0.0.0:6286
VOLUME /data
EXPOSE 6286
HEALTHCHECK --timeout=25s --start-period=60s CMD ["keystead-homeserver", "health"]
ENTRYPOINT ["keystead-homeserver"]
