# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - config.yaml
  - proxy.yaml
  - rbac.yaml
  - upstreams.yaml
images:
  # Build docker/Dockerfile, push it where your cluster can pull it, and name it here.
  - name: ringway
    newName: ringway
    newTag: 0.2.0
