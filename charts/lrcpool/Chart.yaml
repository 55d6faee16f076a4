apiVersion: v2
name: lrcpool
description: An operator that turns S3 buckets into one erasure-coded pool
type: application
version: 0.1.0
appVersion: dev
kubeVersion: ">=1.33.0-0"
