---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lrcpool-operator
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: lrcpool-operator
subjects:
  - kind: ServiceAccount
    name: lrcpool-operator
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: lrcpool-operator
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: lrcpool-operator
subjects:
  - kind: ServiceAccount
    name: lrcpool-operator
