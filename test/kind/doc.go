// Package kind holds the end-to-end tests, which drive the operator on a kind
// cluster with kubectl and an S3 client. Run them with make e2e.
package kind
