apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: lrcpool-operator
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [lrcpool-operator]
    verbs: [get, update]
  # The operator reads its own pod for the image of gateways and Jobs.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, patch]
