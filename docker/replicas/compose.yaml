# Two ringway replicas, which find the backends through Docker's DNS and agree without talking.
#
#   cd docker/replicas
#   docker compose up --build -d
#   docker compose ps ringway                    # each replica's port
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
    depends_on: [api]

  api:
    image: ${BACKEND_IMAGE:-nginx:stable-alpine}
    command: [nginx, -c, /etc/backend.conf]
    deploy:
      replicas: 3
    volumes:
      - ../backend.conf:/etc/backend.conf:ro
