# Your servers. Being headless, this Service gives DNS a record for each ready pod, where an
# ordinary one would give a single address and pick the pod itself.
apiVersion: v1
kind: Service
metadata:
  name: api
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: api
  ports:
    # Only a named port has SRV records. Nothing translates it, so it is the pods' own port.
    - name: http
      port: 8080
