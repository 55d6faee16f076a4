apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../crd
  - ../rbac
  - ../manager
namespace: lrcpool-system
# Gateways and Jobs run whatever image the operator does.
images:
  - name: lrcpool
    newName: lrcpool
    newTag: dev
