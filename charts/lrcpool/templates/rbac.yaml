{{- define "lrcpool.subjects" }}
subjects:
  - kind: ServiceAccount
    name: lrcpool-operator
    namespace: {{ .Release.Namespace | quote }}
{{- end -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lrcpool-operator
  namespace: {{ .Release.Namespace | quote }}
---
{{ .Files.Get "files/role.yaml" }}
---
apiVersion: rbac.authorization.k8s.io/v1
{{- with .Values.watchNamespace }}
kind: RoleBinding
metadata:
  name: lrcpool-operator-pools
  namespace: {{ quote . }}
{{- else }}
kind: ClusterRoleBinding
metadata:
  name: lrcpool-operator
{{- end }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: lrcpool-operator
{{- template "lrcpool.subjects" . }}
---
{{- $role := .Files.Get "files/namespace-role.yaml" | fromYaml }}
{{- $_ := set $role.metadata "namespace" .Release.Namespace }}
{{ toYaml $role }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: lrcpool-operator
  namespace: {{ .Release.Namespace | quote }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: lrcpool-operator
{{- template "lrcpool.subjects" . }}
---
{{ .Files.Get "files/user-roles.yaml" }}
