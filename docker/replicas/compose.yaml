# Two instances of ringway, which find the backends through Docker's DNS and share their sessions
# through Valkey.
#
#   cd docker/replicas
#   docker compose up --build -d
#   docker compose ps ringway                    # each instance's port
#   docker compose up -d --scale api=5 api

services:
  ringway:
    image: ${RINGWAY_IMAGE:-ringway}
    build:
      context: ../..
      dockerfile: docker/Dockerfile
    deploy:
      replicas: 2
    ports:
      - 127.0.0.1::8080
    volumes:
      - .:/etc/ringway:ro
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s
    restart: always
    depends_on: [api, store]

  store:
    image: ${STORE_IMAGE:-valkey/valkey:9-alpine}
    # It keeps nothing on disk, since the instances write back what it loses.
    command: [valkey-server, --save, "", --protected-mode, "no",
              --maxmemory, 256mb, --maxmemory-policy, volatile-lru]
    user: "65532"
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: always

  api:
    image: ${BACKEND_IMAGE:-nginx:stable-alpine}
    command: [nginx, -c, /etc/backend.conf]
    deploy:
      replicas: 3
    volumes:
      - ../backend.conf:/etc/backend.conf:ro
