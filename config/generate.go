// Package config holds the manifests that install the operator.
package config

//go:generate ./generate.sh
