# shellcheck shell=bash
# Sourced from the repository's root by the `run` scripts that test the binary.
# Leaves the binary's path in RINGWAY, and a Python with the tests' packages first on PATH.

source tests/lib/tools.sh
need openssl:openssl
need_python -r tests/lib/requirements.txt

if [[ -z ${RINGWAY:-} ]]; then
  cargo build --locked --quiet
  RINGWAY=${CARGO_TARGET_DIR:-target}/debug/ringway
fi
RINGWAY=$(realpath "$(command -v "$RINGWAY")")
export RINGWAY
