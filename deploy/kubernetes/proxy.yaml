apiVersion: apps/v1
kind: Deployment
metadata:
  name: ringway
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: ringway
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ringway
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9901"
    spec:
      serviceAccountName: ringway
      automountServiceAccountToken: true
      enableServiceLinks: false
      # Longer than shutdown_delay and shutdown_timeout together.
      terminationGracePeriodSeconds: 35
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ringway
      containers:
        - name: ringway
          image: ringway
          imagePullPolicy: IfNotPresent
          ports:
            - name: http
              containerPort: 8080
            - name: admin
              containerPort: 9901
          readinessProbe:
            httpGet:
              path: /readyz
              port: admin
            periodSeconds: 2
          livenessProbe:
            httpGet:
              path: /healthz
              port: admin
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 250m
              memory: 128Mi
            limits:
              # Also the number of workers. With no limit, there is one for each CPU of the node.
              cpu: "2"
              memory: 512Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # The whole folder: a subPath mount is never updated.
            - name: config
              mountPath: /etc/ringway
              readOnly: true
      volumes:
        - name: config
          configMap:
            name: ringway
---
apiVersion: v1
kind: Service
metadata:
  name: ringway
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: ringway
  ports:
    - name: http
      port: 80
      targetPort: http
---
# A Service of its own, so that no load balancer exposes the admin port.
apiVersion: v1
kind: Service
metadata:
  name: ringway-admin
  labels:
    app.kubernetes.io/component: admin
spec:
  selector:
    app.kubernetes.io/name: ringway
  ports:
    - name: admin
      port: 9901
      targetPort: admin
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ringway
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ringway
