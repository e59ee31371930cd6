{{- $token := .Values.admin.token }}
{{- if and $token.enabled (not $token.existingSecret) }}
{{- $name := include "ringway.adminSecret" . }}
{{- /* Running pods hold the token in their environment, so an upgrade must keep it. */}}
{{- $kept := dig "data" $token.key "" (lookup "v1" "Secret" .Release.Namespace $name) }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "ringway.labels" . | nindent 4 }}
data:
  {{ $token.key | quote }}: {{ $kept | default (randAlphaNum 40 | b64enc) | quote }}
{{- end }}
