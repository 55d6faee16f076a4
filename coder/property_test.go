package coder

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/lrcpool/lrcpool/gfmath"
)

// checkCode tests the rank, every group's locality and the distance.
func checkCode(t *testing.T, c *Code, random *rand.Rand) {
	t.Helper()
	p := c.spec.Params()
	rows := gfmath.NewSpan(c.field)
	for _, row := range c.Generator() {
		rows.Add(row)
	}
	if rows.Rank() != p.K {
		t.Fatalf("%+v: the generator has rank %d", p, rows.Rank())
	}
	stripe := encoded(t, c, 1+random.IntN(400), randomBytes(random))
	for _, group := range c.Groups() {
		random.Shuffle(len(group), func(i, j int) { group[i], group[j] = group[j], group[i] })
		lost := group[:p.Delta-1]
		if inputs := rebuild(t, c, stripe, lost, without(c, lost)); len(within(inputs, group)) != len(inputs) || len(inputs) > p.R {
			t.Fatalf("%+v: repairing %v reads %v", p, lost, inputs)
		}
	}
	for range 3 {
		lost := random.Perm(p.N)[:c.D()-1]
		rebuild(t, c, stripe, lost, without(c, lost))
	}
	if p.N <= 13 && (countFatal(c, c.D()-1) != 0 || countFatal(c, c.D()) == 0) {
		t.Fatalf("%+v: the distance is not %d", p, c.D())
	}
	// The set S of Proposition 1, the first n−d positions, has rank below k.
	kept := without(c, nil)[:p.N-c.D()]
	if _, err := c.Recovery(without(c, kept), kept); !errors.Is(err, ErrUnrecoverable) || c.Recoverable(kept) {
		t.Fatalf("%+v: the last d positions are no fatal loss: %v", p, err)
	}
}

// randomParams draws parameters until they work.
func randomParams(random *rand.Rand, family Family, construction Construction) Params {
	fields := []int{4, 5, 7, 8, 9, 11, 13, 16, 17, 19, 23, 25, 27, 32, 43, 49, 64, 81, 125, 127, 128, 131, 243, 256, 257, 512, 1024, 2187}
	for {
		p := Params{
			Q: fields[random.IntN(len(fields))], R: 2 + random.IntN(9), Delta: 2 + random.IntN(4),
			N: 3 + random.IntN(4+random.IntN(40)), Family: family, Construction: construction,
		}
		p.K = p.R + random.IntN(p.N)
		if family == FamilyCustom {
			for range p.groupSize() + 1 {
				p.Coefficients = append(p.Coefficients, random.IntN(p.Q))
			}
		}
		if works(p, 20_000) {
			return p
		}
	}
}

func TestEveryFamilyAndConstruction(t *testing.T) {
	names := []Family{FamilyAuto, FamilyCustom}
	for _, fam := range families {
		names = append(names, fam.name)
	}
	for i, family := range names {
		for j, construction := range []Construction{ConstructionTamoBarg, ConstructionA, ConstructionB} {
			t.Run(string(family)+"/"+string(construction), func(t *testing.T) {
				random := seeded(10*i + j)
				for range 20 {
					c := mustCode(t, randomParams(random, family, construction))
					checkCode(t, c, random)
					if again, err := Resolve(c.spec.Params()); err != nil || !reflect.DeepEqual(again, c.spec) {
						t.Fatalf("the parameters of %+v resolve to %+v, %v", c.spec, again, err)
					}
				}
			})
		}
	}
}

func TestBytesRoundTripAtAwkwardSizes(t *testing.T) {
	fields := []int{17, 27, 49, 127, 131, 251, 257, 3125, 59049, 63001, 65521}
	for q := 16; q <= gfmath.MaxOrder; q *= 2 {
		fields = append(fields, q)
	}
	for _, q := range fields {
		c := mustCode(t, Params{Q: q, R: 2, Delta: 3, K: 4, N: 11})
		random := seeded(q)
		whole := c.BlockSize(8192)
		for _, size := range []int{1, 2, 3, 14, 63, 127, 128, 129, 255, 1000, 1921, whole - 1, whole, whole + 1, 2*whole + 77} {
			for _, next := range []func() byte{randomBytes(random), func() byte { return 0xff }, func() byte { return 0 }} {
				stripe := encoded(t, c, size, next)
				lost := random.Perm(c.N())[:c.D()-1]
				rebuild(t, c, stripe, lost, without(c, lost))
				rebuild(t, c, stripe, c.DataPositions(), without(c, c.DataPositions()))
			}
		}
	}
}

func TestEveryKernelEncodesAlike(t *testing.T) {
	for _, p := range benchmarkCodes {
		var want [][]byte
		for _, kernel := range slices.Backward(gfmath.Kernels()) {
			c := mustCode(t, p)
			c.kernel = kernel
			got := encoded(t, c, 9001, randomBytes(seeded(p.N)))
			if kernel == gfmath.Portable {
				want = got
			}
			if !slices.EqualFunc(got, want, bytes.Equal) {
				t.Errorf("%+v: %s differs from the portable kernel", p, kernel)
			}
		}
	}
}

// A plan exists exactly when the wanted columns are in the span of the available.
func TestRecoveryMatchesRank(t *testing.T) {
	random := seeded(7)
	for range 60 {
		c := mustCode(t, randomParams(random, FamilyAuto, ConstructionAuto))
		stripe := encoded(t, c, 50, randomBytes(random))
		for range 20 {
			order := random.Perm(c.N())
			cut := 1 + random.IntN(min(4, c.N()-1))
			want, available := order[:cut], order[cut:][:random.IntN(c.N()-cut+1)]
			have := rank(c, available)
			if c.Recoverable(available) != (have == c.K()) {
				t.Fatalf("%+v: Recoverable(%v) disagrees with rank %d", c.spec, available, have)
			}
			if rank(c, slices.Concat(available, want)) == have {
				if inputs := rebuild(t, c, stripe, want, available); len(inputs) > max(c.K(), cut*c.spec.R) {
					t.Fatalf("%+v: %v reads %v", c.spec, want, inputs)
				}
			} else if _, err := c.Recovery(want, available); !errors.Is(err, ErrUnrecoverable) {
				t.Fatalf("%+v: %v from %v: got %v", c.spec, want, available, err)
			}
		}
	}
}

func TestLongestCodes(t *testing.T) {
	for _, p := range []Params{
		{Q: 512, R: 14, Delta: 3, K: 400, N: 512},
		{Q: 509, R: 2, Delta: 3, K: 101, N: 511},
		{Q: 65536, R: 255, Delta: 2, K: 300, N: 512},
	} {
		checkCode(t, mustCode(t, p), seeded(p.Q))
	}
}
