# From the repository's root: docker build -f docker/Dockerfile -t ringway .

# Any glibc image with Rust, a C compiler and CA certificates will do.
ARG BUILDER=rust:1.95-bookworm

FROM ${BUILDER} AS build
WORKDIR /src
# `dev` builds in a fraction of the time, for trying things out.
ARG PROFILE=release
# A static binary. Naming the target keeps this flag away from build scripts and macros.
ENV RUSTFLAGS="-C target-feature=+crt-static"
# With 1, a release build is profile-guided, which compiles everything twice.
ARG PGO=1
RUN if [ "$PGO$PROFILE" = 1release ]; then touch /pgo; rustup component add llvm-tools || true; fi

# Otherwise dependencies get a layer of their own, which edits to the source do not invalidate.
# Benchmarks and examples are not copied, so their [[tables]] leave the manifest.
COPY Cargo.toml Cargo.lock ./
RUN sed -i '/^\[\[/,/^$/d' Cargo.toml \
 && mkdir src && touch src/lib.rs \
 && { [ -e /pgo ] || cargo build --locked --lib --profile "$PROFILE" --target "$(rustc --print host-tuple)"; }

COPY pgo pgo
COPY src src
RUN touch src/lib.rs \
 && if [ -e /pgo ]; then pgo/build; \
    else cargo build --locked --profile "$PROFILE" --target "$(rustc --print host-tuple)"; fi \
 && install -D target/*-linux-*/*/ringway /image/usr/local/bin/ringway \
 && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt \
 && mkdir /image/etc/ringway

FROM scratch
LABEL org.opencontainers.image.title="ringway" \
      org.opencontainers.image.description="A reverse proxy and load balancer built around consistent hashing"
COPY --from=build /image /
# A number, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
EXPOSE 8080 9901
# The default, but unless it is stated, `docker kill -s HUP` turns the restart policy off.
STOPSIGNAL SIGTERM
# The config says whom to ask. `--listen` is for `demo` and for `run` with flags, which have none.
HEALTHCHECK --interval=5s --timeout=6s --start-period=10s \
  CMD ["ringway", "health", "--listen", ":8080"]
ENTRYPOINT ["ringway"]
CMD ["run"]
