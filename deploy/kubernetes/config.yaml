apiVersion: v1
kind: ConfigMap
metadata:
  name: ringway
data:
  ringway.toml: |
    # An edit of this ConfigMap reaches the running pods, with no restart.
    watch = true
    # New connections go on arriving until every node has heard that the pod is ending.
    shutdown_delay = "5s"
    shutdown_timeout = "25s"

    [[listeners]]
    address = ":8080"

    # Anyone who can reach the pod gets the probes and /metrics. With no token, /status and
    # /reload answer only `kubectl exec` and `kubectl port-forward`. Set a `token`
    # under a service mesh, whose sidecar makes every client look like those.
    [admin]
    address = ":9901"

    [log]
    format = "json"

    [pools.api]
    # Add "ip" once ringway sees real client addresses: see docs/recipes/kubernetes.md.
    key = ["header:Session-ID", "cookie:session"]
    # One upstream for each pod of the Service `api` in this namespace, at its port `http`.
    upstreams = [{ discover = "kubernetes:api:http" }]
