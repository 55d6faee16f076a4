//go:build !(amd64 || arm64) || purego

package gfmath

func vectorRoutines() []*routines { return nil }
