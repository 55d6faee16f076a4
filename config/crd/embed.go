// Package crd holds the LRCPool's CustomResourceDefinition, so that manifests
// read from files are checked against the same schema as in a cluster.
package crd

import _ "embed"

// LRCPool is the definition, in YAML.
//
//go:embed lrcpool.io_lrcpools.yaml
var LRCPool []byte
