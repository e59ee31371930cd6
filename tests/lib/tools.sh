# shellcheck shell=bash
# Sourced from the repository's root. Installs tools on Debian, and puts them on PATH.

tools=${XDG_CACHE_HOME:-$HOME/.cache}/ringway-tests
export PATH=$tools/bin:$PATH:/usr/sbin PYTHONPATH=$PWD/tests/lib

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

# need_python NAME==VERSION...  installs packages into the tests' own Python.
need_python() {
  if [[ ! -x $tools/bin/pip ]]; then
    need python3:python3
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv:python3-venv
    python3 -m venv "$tools"
  fi
  "$tools/bin/pip" install -q --disable-pip-version-check "$@"
}

# need_conda NAME PACKAGE...  installs conda-forge's packages in a folder of that name, and puts
# their programs on PATH.
need_conda() {
  local prefix=$tools/conda/$1
  shift
  if [[ $(cat "$prefix/.packages" 2>/dev/null) != "$*" ]]; then
    command -v micromamba >/dev/null || {
      echo "these tests need micromamba, to install: $*" >&2
      return 1
    }
    rm -rf "$prefix"
    micromamba create -q -y -p "$prefix" --override-channels -c conda-forge "$@" >/dev/null
    echo "$*" >"$prefix/.packages"
  fi
  PATH=$PATH:$prefix/bin
}
