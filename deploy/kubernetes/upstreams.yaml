# Your servers. ringway reads this Service's EndpointSlices and dials the pods itself, so any
# Service with a selector will do. A StatefulSet's `serviceName` needs a headless one, like this.
apiVersion: v1
kind: Service
metadata:
  name: api
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: api
  ports:
    - name: http
      port: 8080
