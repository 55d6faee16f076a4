# These add pools to the built-in view, edit and admin roles. Whoever may edit a
# pool can have it use any Secret of its namespace, as those roles already can.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lrcpool-view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [lrcpool.io]
    resources: [lrcpools]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lrcpool-edit
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [lrcpool.io]
    resources: [lrcpools]
    verbs: [create, update, patch, delete, deletecollection]
