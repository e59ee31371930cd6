# shellcheck shell=bash
# Sourced from the repository's root. Installs tools on Debian, and puts them on PATH.

tools=${XDG_CACHE_HOME:-$HOME/.cache}/ringway-tests
export PATH=$tools/bin:$PATH:/usr/sbin PYTHONPATH=$PWD/tests/lib

# Suites may run side by side, and installers must not.
alone() { mkdir -p "$tools" && flock --close "$tools.lock" "$@"; }

# need COMMAND:PACKAGE...  installs the Debian package of each command that is missing.
need() {
  local pair missing=() sudo=()
  for pair in "$@"; do
    command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
  done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || sudo=(sudo)
  alone "${sudo[@]}" apt-get update -qq
  alone "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# need_python NAME==VERSION...  installs packages into the tests' own Python.
need_python() {
  if [[ ! -x $tools/bin/pip ]]; then
    need python3:python3
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv:python3-venv
    python3 -m venv "$tools"
  fi
  alone "$tools/bin/pip" install -q --disable-pip-version-check "$@"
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

# need_debian13 FOLDER PACKAGE...  unpacks them and their libraries, from this system's mirror.
need_debian13() {
  local folder=$1 apt=$1/apt mirror options package
  shift
  [[ ! -e $folder/.done ]] || return 0
  rm -rf "$folder"
  mkdir -p "$apt"/{lists/partial,archives/partial,empty}
  # shellcheck disable=SC2016
  mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep '/debian/$' | sed -n 1p)
  echo "deb $mirror trixie main" >"$apt/sources.list"
  options=(-qq -o "Dir::State=$apt" -o Dir::State::status=/dev/null -o "Dir::Cache=$apt"
    -o "Dir::Etc::SourceList=$apt/sources.list" -o "Dir::Etc::SourceParts=$apt/empty"
    -o "APT::Sandbox::User=$(id -un)")
  apt-get "${options[@]}" update
  apt-get "${options[@]}" install -y --download-only --no-install-recommends "$@" >/dev/null
  for package in "$apt"/archives/*.deb; do
    dpkg-deb -x "$package" "$folder"
  done
  rm -r "$apt"
  touch "$folder/.done"
}
