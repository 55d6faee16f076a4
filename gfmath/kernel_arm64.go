//go:build !purego

package gfmath

// Every arm64 processor has NEON.
func vectorRoutines() []*routines {
	return []*routines{{
		kernel: NEON, mapBytes: mapBytesNEON, appendTable: appendNibbleTables, maxMapped: 4,
		sumDigits: sumDigitsNEON, convert: convertNEON,
	}}
}

//go:noescape
func mapBytesNEON(tables []byte, rows [][]byte, in, out []int, from, to int)

//go:noescape
func sumDigitsNEON(tables []byte, rows [][]byte, in, out []int, size int, p *divisor)

//go:noescape
func convertNEON(dst, src []byte, c *conversion)
