package coder

import (
	"fmt"
	"testing"

	"github.com/lrcpool/lrcpool/gfmath"
)

var benchmarkCodes = []Params{
	{Q: 256, R: 4, Delta: 2, K: 7, N: 14},
	{Q: 256, R: 4, Delta: 2, K: 11, N: 19},
	{Q: 256, R: 7, Delta: 2, K: 12, N: 16},
	{Q: 16, R: 4, Delta: 2, K: 7, N: 14},
	{Q: 64, R: 6, Delta: 2, K: 7, N: 14},
	{Q: 65536, R: 4, Delta: 2, K: 7, N: 14},
	{Q: 17, R: 2, Delta: 3, K: 7, N: 19},
	{Q: 27, R: 5, Delta: 2, K: 12, N: 27},
	{Q: 65521, R: 4, Delta: 2, K: 7, N: 14},
}

// BenchmarkEncode runs each code as New returns it, under the name of the kernel
// that it chose, and then on each slower kernel.
func BenchmarkEncode(b *testing.B) {
	for _, p := range benchmarkCodes {
		for i, kernel := range gfmath.Kernels() {
			c, role := mustCode(b, p), "in-use"
			if i > 0 {
				c.kernel, role = kernel, "forced"
			}
			b.Run(fmt.Sprintf("q=%d/n=%d/k=%d/%s=%s", p.Q, p.N, p.K, role, c.Kernel()), func(b *testing.B) {
				blockLen := c.BlockSize(64 << 10)
				shards := encoded(b, c, blockLen, randomBytes(seeded(1)))
				b.SetBytes(int64(p.K * blockLen))
				b.ReportAllocs()
				for b.Loop() {
					if err := c.Encode(shards); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}

// BenchmarkAuto times the longest search that GF(256) needs for up to four
// groups. TestResolveIsPinned fixes where it ends, and so its count of steps.
func BenchmarkAuto(b *testing.B) {
	for b.Loop() {
		mustCode(b, Params{R: 6, Delta: 2, K: 12, N: 28})
	}
}
