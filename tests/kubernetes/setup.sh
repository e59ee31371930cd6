# shellcheck shell=bash
# Sourced from the repository's root, after tests/lib/tools.sh. Installs a control plane.

source tests/lib/isolated.sh
need openssl:openssl
need_conda kubernetes kubernetes-server=1.34 kubernetes-client=1.34 kubernetes-helm etcd
