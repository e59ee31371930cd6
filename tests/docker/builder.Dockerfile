# Stands in for the official `rust` image where none can be pulled. tests/docker/run builds it.
ARG BASE
FROM ${BASE}
COPY rust /usr/local
COPY vendor /vendor
RUN mkdir /.cargo && printf '%s\n' \
    'source.crates-io.replace-with = "vendored"' \
    'source.vendored.directory = "/vendor"' >/.cargo/config.toml
