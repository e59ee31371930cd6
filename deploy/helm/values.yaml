# docs/recipes/kubernetes.md explains these values.

# How many instances run.
replicaCount: 2

image:
  # Build docker/Dockerfile, push it where your cluster can pull it, and name it here.
  repository: ringway
  # By default, the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The name of every object. By default it is made from the release's.
fullnameOverride: ""

# Your part of ringway.toml: pools, routes, limits, the log and further listeners. The chart adds
# `watch`, the two shutdown settings, the listener on port 8080, [admin] and [store].
config: |
  [log]
  format = "json"

  [pools.api]
  # Add "ip" once ringway sees real client addresses: see docs/recipes/kubernetes.md.
  key = ["header:Session-ID", "cookie:session"]
  # One upstream for each pod of the Service `api` in this namespace, at its port `http`.
  upstreams = [{ discover = "kubernetes:api:http" }]

shutdown:
  # New connections go on arriving until every node has heard that the pod is ending.
  delaySeconds: 5
  # Then requests and streams have this long to finish.
  timeoutSeconds: 25

admin:
  token:
    # Without a token, /status and /reload trust any client on loopback, and a service mesh's
    # sidecar makes every client look like one.
    enabled: true
    # A Secret of yours that holds the token. With none, the chart makes one and keeps it.
    existingSecret: ""
    key: token

# A Valkey or Redis through which the instances share sessions. The chart does not run one.
store:
  # Such as redis://valkey:6379/0.
  url: ""
  # In place of `url`, when that has a password in it: a Secret of yours that holds the URL.
  existingSecret: ""
  key: url
  # Further keys of [store], such as `cluster`, `sentinel`, `prefix` and `timeout`.
  settings: {}

serviceAccount:
  create: true
  # By default, the name of the other objects.
  name: ""
  # `kubernetes:` discovery needs the account's token. Turn this and `rbac.create` off without it.
  automount: true

rbac:
  create: true
  # The namespaces whose Services ringway may follow. By default, the release's own.
  namespaces: []

service:
  type: ClusterIP
  port: 80
  annotations: {}
  # `Local` keeps the clients' addresses, with the types LoadBalancer and NodePort.
  externalTrafficPolicy: ""
  # For the further listeners in `config`, as in { name: https, port: 443, targetPort: 8443 }.
  extraPorts: []

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# For the Prometheus Operator, whose custom resources must be installed.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

resources:
  requests:
    cpu: 250m
    memory: 128Mi
  limits:
    # Also the number of workers. With no limit, there is one for each CPU of the node.
    cpu: "2"
    memory: 512Mi

# Secrets reach `config` by reference: as ${NAME} from these two, or as files from a volume.
env: []
envFrom: []
volumes: []
volumeMounts: []

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
