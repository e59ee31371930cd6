{{- $store := .Values.store }}
{{- if and $store.url $store.existingSecret }}
{{- fail "set store.url or store.existingSecret, not both" }}
{{- end }}
{{- if contains "@" $store.url }}
{{- fail "store.url has a password, which would be written to a ConfigMap; put the URL in a Secret, and name that in store.existingSecret" }}
{{- end }}
{{- if and $store.settings (not (or $store.url $store.existingSecret)) }}
{{- fail "store.settings needs store.url or store.existingSecret" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "ringway.metadata" . | nindent 2 }}
data:
  ringway.toml: |
    watch = true
    shutdown_delay = "{{ int .Values.shutdown.delaySeconds }}s"
    shutdown_timeout = "{{ int .Values.shutdown.timeoutSeconds }}s"
    {{- "\n" }}
    {{- .Values.config | trim | nindent 4 }}

    [[listeners]]
    address = ":8080"

    [admin]
    address = ":9901"
    {{- if .Values.admin.token.enabled }}
    token = "${RINGWAY_ADMIN_TOKEN}"
    {{- end }}
    {{- if or $store.url $store.existingSecret }}

    [store]
    url = {{ $store.url | default "${RINGWAY_STORE_URL}" | toJson }}
    {{- range $key, $value := $store.settings }}
    {{ $key }} = {{ toJson $value }}
    {{- end }}
    {{- end }}
