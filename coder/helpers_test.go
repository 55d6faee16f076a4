package coder

import (
	"bytes"
	"iter"
	"math/rand/v2"
	"slices"
	"testing"
)

var threeSites = Params{R: 4, Delta: 2, K: 7, N: 14}

func mustCode(t testing.TB, p Params) *Code {
	t.Helper()
	spec, err := Resolve(p)
	if err != nil {
		t.Fatalf("Resolve(%+v): %v", p, err)
	}
	return mustNew(t, spec)
}

func mustNew(t testing.TB, spec Spec) *Code {
	t.Helper()
	c, err := New(spec)
	if err != nil {
		t.Fatalf("New(%+v): %v", spec, err)
	}
	return c
}

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 0)) }

func randomBytes(random *rand.Rand) func() byte {
	return func() byte { return byte(random.Uint32()) }
}

// encoded returns a stripe whose data bytes come from next.
func encoded(t testing.TB, c *Code, blockLen int, next func() byte) [][]byte {
	t.Helper()
	shards := make([][]byte, c.N())
	for position := range shards {
		shards[position] = make([]byte, c.ShardSize(position, blockLen))
		for i := range shards[position] {
			shards[position][i] = next() // Encode must not rely on zeroed parities.
		}
	}
	if err := c.Encode(shards); err != nil {
		t.Fatal(err)
	}
	return shards
}

// without lists the positions of the code that are not lost.
func without(c *Code, lost []int) []int {
	var rest []int
	for position := range c.N() {
		if !slices.Contains(lost, position) {
			rest = append(rest, position)
		}
	}
	return rest
}

// rebuild recovers want from only the inputs of its plan, compares the result
// with the stripe, and returns those inputs.
func rebuild(t testing.TB, c *Code, stripe [][]byte, want, available []int) []int {
	t.Helper()
	r, err := c.Recovery(want, available)
	if err != nil {
		t.Fatalf("%+v: %v", c.spec.Params(), err)
	}
	shards := make([][]byte, c.N())
	for _, position := range r.Inputs() {
		if !slices.Contains(available, position) {
			t.Fatalf("the plan reads %d, which is not among %v", position, available)
		}
		shards[position] = stripe[position]
	}
	for _, position := range want {
		shards[position] = bytes.Repeat([]byte{0xa5}, len(stripe[position]))
	}
	if err := r.Apply(shards, len(stripe[c.spec.DataPositions[0]])); err != nil {
		t.Fatal(err)
	}
	for _, position := range want {
		if !bytes.Equal(shards[position], stripe[position]) {
			t.Fatalf("%+v: position %d of %v, rebuilt from %v, differs", c.spec.Params(), position, want, r.Inputs())
		}
	}
	return r.Inputs()
}

// subsets yields every set of size numbers below n, in one reused slice.
func subsets(n, size int) iter.Seq[[]int] {
	return func(yield func([]int) bool) {
		var extend func(set []int, from int) bool
		extend = func(set []int, from int) bool {
			if len(set) == size {
				return yield(set)
			}
			for i := from; i < n; i++ {
				if !extend(append(set, i), i+1) {
					return false
				}
			}
			return true
		}
		extend(make([]int, 0, size), 0)
	}
}

func countFatal(c *Code, losses int) int {
	fatal := 0
	for lost := range subsets(c.N(), losses) {
		if rank(c, without(c, lost)) < c.K() {
			fatal++
		}
	}
	return fatal
}
