{{- if .Values.monitoring.prometheus }}
{{- range list "files/monitors.yaml" "files/rules.yaml" }}
{{- $object := $.Files.Get . | fromYaml }}
{{- $_ := set $object.metadata "namespace" $.Release.Namespace }}
{{- $_ := set $object.metadata "labels" $.Values.monitoring.labels }}
---
{{ toYaml $object }}
{{- end }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: lrcpool-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels:
    grafana_dashboard: "1"
data:
  lrcpool.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
