// Package docs is the manual. Its reference of the commands and of the LRCPool is made from the source.
package docs

//go:generate go run ../hack/reference
