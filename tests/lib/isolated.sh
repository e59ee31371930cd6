# shellcheck shell=bash
# Sourced from the repository's root, after tests/lib/tools.sh.

need ip:iproute2 unshare:util-linux mount:mount

# isolated COMMAND...  runs it in namespaces of its own, which end with it and take along every
# process and temporary file. No route leads out, and 10.77.0.0/16 and fd77::1 are local. Neither
# the user's kubeconfig nor a service account of the machine is in sight.
isolated() {
  local scratch status=0 as_root=()
  ((EUID == 0)) || as_root=(--map-root-user)
  scratch=$(mktemp -d)
  env -u KUBERNETES_SERVICE_HOST -u KUBERNETES_SERVICE_PORT -u HTTPS_PROXY -u https_proxy \
    HOME="$scratch" TMPDIR="$scratch" KUBECONFIG="$scratch/none" RINGWAY_ISOLATED=1 \
    unshare "${as_root[@]}" --net --pid --fork --kill-child --mount-proc bash -ec '
      mount -t tmpfs tmpfs /var/run
      ip link set lo up
      ip route add local 10.77.0.0/16 dev lo
      ip address add fd77::1/128 dev lo
      "$@"' isolated "$@" || status=$?
  rm -rf "$scratch"
  return $status
}
