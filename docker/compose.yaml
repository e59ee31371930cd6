# ringway before three named backends.
#
#   docker compose -f docker/compose.yaml up --build -d
#   curl -H 'Session-ID: alice' http://127.0.0.1:8080/

x-backend: &backend
  image: ${BACKEND_IMAGE:-nginx:stable-alpine}
  command: [nginx, -c, /etc/backend.conf]
  volumes:
    - ./backend.conf:/etc/backend.conf:ro

services:
  ringway:
    image: ${RINGWAY_IMAGE:-ringway}
    build:
      context: ..
      dockerfile: docker/Dockerfile
    ports:
      - 127.0.0.1:${RINGWAY_PORT:-8080}:8080
    volumes:
      # The folder, not the file: a mounted file keeps its old content when an editor replaces it.
      - ./config:/etc/ringway:ro
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than shutdown_timeout, so that open requests can finish.
    stop_grace_period: 30s
    # Not `unless-stopped`, which takes `docker kill -s HUP` for a stop.
    restart: always
    depends_on: [api-1, api-2, api-3]

  api-1: { <<: *backend, hostname: api-1 }
  api-2: { <<: *backend, hostname: api-2 }
  api-3: { <<: *backend, hostname: api-3 }
