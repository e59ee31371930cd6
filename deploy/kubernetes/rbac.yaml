apiVersion: v1
kind: ServiceAccount
metadata:
  name: ringway
---
# All that `kubernetes:` discovery needs, in each namespace whose Services it follows.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ringway
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ringway
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: ringway
subjects:
  - kind: ServiceAccount
    name: ringway
