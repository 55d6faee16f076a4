apiVersion: v1
kind: Namespace
metadata:
  name: lrcpool-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
