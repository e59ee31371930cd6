{{/* Short enough to take the suffix `-admin`. */}}
{{- define "ringway.name" -}}
{{- $name := ternary .Release.Name (printf "%s-ringway" .Release.Name) (contains "ringway" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 57 | trimSuffix "-" -}}
{{- end }}

{{- define "ringway.selector" -}}
app.kubernetes.io/name: ringway
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "ringway.labels" -}}
{{ include "ringway.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version }}
{{- end }}

{{- define "ringway.metadata" -}}
name: {{ include "ringway.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "ringway.labels" . | nindent 2 }}
{{- end }}

{{- define "ringway.serviceAccount" -}}
{{- .Values.serviceAccount.name | default (include "ringway.name" .) -}}
{{- end }}

{{- define "ringway.adminSecret" -}}
{{- .Values.admin.token.existingSecret | default (printf "%s-admin" (include "ringway.name" .)) -}}
{{- end }}
