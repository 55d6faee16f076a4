#!/usr/bin/env bash
# Regenerates the deep copies, the CRD, the operator's role, the install
# manifest and the chart's copies of what it shares with config/.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

controller_gen=$(hack/tool controller-gen)
kubectl=$(hack/tool kubectl)

"$controller_gen" object crd paths=./api/... output:crd:dir=config/crd
"$controller_gen" rbac:roleName=lrcpool-operator paths=./controllers output:rbac:dir=config/rbac

{
	echo "# Generated from config/default by config/generate.sh. DO NOT EDIT."
	"$kubectl" kustomize config/default
} >config/install.yaml

mkdir -p charts/lrcpool/{crds,files}
cp config/crd/lrcpool.io_lrcpools.yaml charts/lrcpool/crds/
cp config/rbac/{role,namespace-role,user-roles}.yaml config/prometheus/{rules,monitors}.yaml \
	config/grafana/dashboard.json charts/lrcpool/files/
