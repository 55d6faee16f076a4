apiVersion: v1
kind: ServiceAccount
metadata:
  name: lrcpool-operator
