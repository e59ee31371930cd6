# shellcheck shell=bash
# Sourced from the repository's root by the scripts in tests/interop and tests/soak.
# Leaves the binary's path in RINGWAY, and a Python with the tests' packages first on PATH.

tools=${XDG_CACHE_HOME:-$HOME/.cache}/ringway-tests

# need COMMAND:PACKAGE...  installs the Debian package of each command that is missing.
need() {
  local pair missing=() sudo=()
  for pair in "$@"; do
    command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
  done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || sudo=(sudo)
  "${sudo[@]}" apt-get update -qq
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

export PATH=$PATH:/usr/sbin
need openssl:openssl
if ! cmp -s tests/lib/requirements.txt "$tools/requirements.txt"; then
  python3 -c 'import ensurepip' 2>/dev/null || need python3-venv:python3-venv
  python3 -m venv "$tools"
  "$tools/bin/pip" install -q --disable-pip-version-check -r tests/lib/requirements.txt
  cp tests/lib/requirements.txt "$tools/"
fi

if [[ -z ${RINGWAY:-} ]]; then
  cargo build --locked --quiet
  RINGWAY=${CARGO_TARGET_DIR:-target}/debug/ringway
fi
RINGWAY=$(realpath "$(command -v "$RINGWAY")")
export RINGWAY PATH=$tools/bin:$PATH PYTHONPATH=$PWD/tests/lib
