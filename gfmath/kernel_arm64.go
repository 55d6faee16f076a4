//go:build !purego

package gfmath

// Every arm64 processor has NEON.
func vectorRoutines() []*routines {
	neon := portableRoutines
	neon.kernel, neon.mapBytes, neon.maxMapped = NEON, mapBytesNEON, 4
	return []*routines{&neon}
}

//go:noescape
func mapBytesNEON(tables []byte, rows [][]byte, in, out []int, from, to int)
