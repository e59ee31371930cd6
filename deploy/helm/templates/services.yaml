apiVersion: v1
kind: Service
metadata:
  {{- include "ringway.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  {{- with .Values.service.externalTrafficPolicy }}
  externalTrafficPolicy: {{ . }}
  {{- end }}
  selector:
    {{- include "ringway.selector" . | nindent 4 }}
  ports:
    - name: http
      port: {{ int .Values.service.port }}
      targetPort: http
    {{- with .Values.service.extraPorts }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
---
{{- /* A Service of its own, so that no load balancer exposes the admin port. */}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "ringway.name" . }}-admin
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "ringway.labels" . | nindent 4 }}
    app.kubernetes.io/component: admin
spec:
  selector:
    {{- include "ringway.selector" . | nindent 4 }}
  ports:
    - name: admin
      port: 9901
      targetPort: admin
