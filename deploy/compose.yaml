# Two nodes behind nginx, on PostgreSQL and Redis. docs/scaling.md explains it.
#
#   echo "PASSWORD=$(openssl rand -hex 24)" > deploy/.env
#   docker compose -f deploy/compose.yaml up --build
#
# Large files go to the volume that both nodes mount. For S3, add to deploy/.env before the first start:
# BLOB_URL=s3://bucket/prefix?region=NAME, AWS_ACCESS_KEY_ID=… and AWS_SECRET_ACCESS_KEY=…
name: keystead

x-node: &node
  build:
    context: ..
    args:
      FEATURES: cluster
  environment:
    # This network is private to these containers. Between machines, drop sslmode and use rediss://.
    KEYSTEAD_DATABASE_URL: postgres://keystead:${PASSWORD:?set it in deploy/.env}@postgres/keystead?sslmode=disable
    KEYSTEAD_REDIS_URL: redis://:${PASSWORD}@redis
    KEYSTEAD_BLOB_URL: ${BLOB_URL:-file:///shared/blobs}
    KEYSTEAD_KEY_FILE: /shared/server.key
    KEYSTEAD_PUBLIC_URL: ${PUBLIC_URL:-http://localhost:8080}
    KEYSTEAD_TRUSTED_PROXIES: 172.28.6.0/24
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
  volumes: [shared:/shared]
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_started }
  restart: unless-stopped

services:
  # nginx looks the nodes up only once, so one that is made anew must come back at the same address.
  node1:
    <<: *node
    networks: { default: { ipv4_address: 172.28.6.11 } }
  node2:
    <<: *node
    networks: { default: { ipv4_address: 172.28.6.12 } }

  nginx:
    image: nginx:stable
    # For a TLS proxy on the host, whose X-Forwarded-For is believed. Keep the port on loopback.
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./compose.nginx.main.conf:/etc/nginx/nginx.conf:ro
      - ./compose.nginx.conf:/etc/nginx/conf.d/default.conf:ro
    # So that it also starts while a node is down.
    extra_hosts: ["node1:172.28.6.11", "node2:172.28.6.12"]
    ulimits: { nofile: 65536 }
    depends_on: [node1, node2]
    restart: unless-stopped

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: keystead
      POSTGRES_PASSWORD: ${PASSWORD}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      test: pg_isready --host 127.0.0.1 --username keystead
      interval: 2s
      retries: 30
    restart: unless-stopped

  redis:
    image: redis:7
    # Every request writes to a rate limit, so `always` would make each wait for the disk. A power cut can
    # cost the last second or two of relay posts, and with them the sign-ins under way.
    command: redis-server --requirepass ${PASSWORD} --appendonly yes --appendfsync everysec --maxmemory-policy noeviction
    volumes: [redis:/data]
    restart: unless-stopped

networks:
  default:
    ipam:
      # The other containers get their addresses from the upper half.
      config: [{ subnet: 172.28.6.0/24, ip_range: 172.28.6.128/25, gateway: 172.28.6.1 }]

volumes:
  postgres:
  redis:
  shared:
