package coder

import (
	"bytes"
	"crypto/subtle"
	"math/rand/v2"
	"slices"
	"testing"
)

func seededBytes() func() byte {
	random := rand.New(rand.NewPCG(1, 2))
	return func() byte { return byte(random.Uint32()) }
}

func TestAnExtendedCodeKeepsEveryShardAndHasTheGreaterDistance(t *testing.T) {
	for _, p := range []Params{
		{R: 4, Delta: 2, K: 7, N: 14}, {R: 2, Delta: 2, K: 4, N: 6}, {R: 3, Delta: 2, K: 3, N: 4},
		{Q: 17, R: 2, Delta: 3, K: 3, N: 7}, {Q: 27, R: 2, Delta: 2, K: 3, N: 6}, {R: 2, Delta: 3, K: 3, N: 7, Construction: ConstructionB},
	} {
		short := mustCode(t, p)
		spec, err := short.Spec().Extended(1)
		if err != nil {
			t.Fatalf("%+v: %v", p, err)
		}
		long, err := New(spec)
		if err != nil {
			t.Fatalf("%+v: %v", p, err)
		}
		before, after := encoded(t, short, 1000, seededBytes()), encoded(t, long, 1000, seededBytes())
		if !slices.EqualFunc(before, after[:p.N], bytes.Equal) || long.D() != short.D()+p.groupSize() {
			t.Errorf("%+v: the shards differ, or d has gone from %d to %d", p, short.D(), long.D())
		}
		random := rand.New(rand.NewPCG(3, 4))
		for range 200 {
			lost := random.Perm(long.N())
			if _, err := long.Recovery(lost[:long.D()-1], lost[long.D()-1:]); err != nil {
				t.Fatalf("%+v does not survive the loss of %v: %v", p, lost[:long.D()-1], err)
			}
		}
	}
}

func TestACodeWithNoFibreLeftIsNotExtended(t *testing.T) {
	if _, err := mustCode(t, Params{Q: 16, R: 4, Delta: 2, K: 8, N: 15}).Spec().Extended(1); err == nil {
		t.Fatal("GF(16) has three fibres of five points")
	}
}

// These bytes are the stored format of a temporary layout.
func TestTheLastShardOfAParityCodeIsTheXOROfTheOthers(t *testing.T) {
	for n := 3; n <= 16; n++ {
		c, err := Parity(n)
		if err != nil {
			t.Fatal(err)
		}
		sum := make([]byte, 100)
		for _, shard := range encoded(t, c, len(sum), seededBytes()) {
			subtle.XORBytes(sum, sum, shard)
		}
		if !slices.Equal(c.DataPositions(), upTo(n-1)) || c.D() != 2 || slices.Max(sum) != 0 {
			t.Errorf("n = %d: the data are at %v, d is %d and the sum is %x", n, c.DataPositions(), c.D(), sum)
		}
	}
}

func TestARenumberedCodeHasTheSameShardsElsewhere(t *testing.T) {
	for _, q := range []int{256, 27, 16} {
		plain, numbers := mustCode(t, Params{Q: q, R: 2, Delta: 2, K: 3, N: 6}), []int{9, 2, 4, 0, 11, 5}
		c, err := plain.Renumbered(numbers)
		if err != nil {
			t.Fatal(err)
		}
		want, shards := encoded(t, plain, 100, seededBytes()), make([][]byte, c.Span())
		for i, position := range numbers {
			shards[position] = make([]byte, len(want[i]))
			if slices.Contains(c.DataPositions(), position) {
				copy(shards[position], want[i])
			}
		}
		if err := c.Encode(shards); err != nil {
			t.Fatal(err)
		}
		clear(shards[9])
		clear(shards[2])
		recovery, err := c.Recovery([]int{9, 2}, numbers)
		if err != nil || recovery.Apply(shards, 100) != nil {
			t.Fatalf("GF(%d): no recovery: %v", q, err)
		}
		for i, position := range numbers {
			if !bytes.Equal(shards[position], want[i]) {
				t.Errorf("GF(%d): position %d differs", q, position)
			}
		}
		if c.Recoverable([]int{1, 3, 6, 7, 8, 9, 2}) || !c.Recoverable([]int{4, 0, 11, 5}) {
			t.Errorf("GF(%d): it counts other positions than its own", q)
		}
	}
}
