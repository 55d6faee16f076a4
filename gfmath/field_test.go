package gfmath

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

func mustField(t testing.TB, q int) *Field {
	t.Helper()
	f, err := NewField(q)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 0)) }

func randomElements(random *rand.Rand, f *Field, count int) []int {
	elements := make([]int, count)
	for i := range elements {
		elements[i] = random.IntN(f.q)
	}
	return elements
}

// orders lists the field sizes that keep accepts.
func orders(keep func(p, m int) bool) []int {
	var sizes []int
	for q := range MaxOrder + 1 {
		if p, m, ok := PrimePower(q); ok && keep(p, m) {
			sizes = append(sizes, q)
		}
	}
	return sizes
}

func TestOnlyPrimePowersAreFields(t *testing.T) {
	// There are 6,542 primes below 2¹⁶, and 93 higher powers up to it.
	if got := len(orders(func(int, int) bool { return true })); got != 6542+93 {
		t.Errorf("there are %d fields", got)
	}
	for _, q := range []int{-4, 0, 1, 6, 100, 65537, 1 << 17} {
		if _, err := NewField(q); err == nil {
			t.Errorf("NewField(%d) succeeds", q)
		}
	}
}

// The moduli are part of the stored format.
func TestModuli(t *testing.T) {
	for q, want := range map[int]Poly{
		17: nil, 9: {2, 2, 1}, 16: {1, 1, 0, 0, 1}, 27: {1, 2, 0, 1}, 49: {3, 6, 1}, 64: {1, 1, 0, 1, 1, 0, 1},
		256: {1, 0, 1, 1, 1, 0, 0, 0, 1}, 65536: {1, 0, 1, 1, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1},
	} {
		if got := mustField(t, q).Modulus(); !slices.Equal(got, want) {
			t.Errorf("GF(%d) has modulus %v, want %v", q, got, want)
		}
	}
	all := sha256.New()
	for _, q := range orders(func(_, m int) bool { return m > 1 }) {
		fmt.Fprintln(all, q, mustField(t, q).Modulus())
	}
	if got := fmt.Sprintf("%x", all.Sum(nil)[:8]); got != "ddeb5b48f79e0b3f" {
		t.Errorf("the moduli hash to %s", got)
	}
}

// Arithmetic by tables must be that of polynomials in u modulo the modulus.
func TestArithmetic(t *testing.T) {
	for _, q := range orders(func(p, m int) bool { return m > 1 || p < 300 || p > 65400 }) {
		f, random := mustField(t, q), seeded(q)
		prime, modulus := mustField(t, f.p), f.Modulus()
		digits := func(a int) (digits Poly) {
			for ; a > 0; a /= f.p {
				digits = append(digits, a%f.p)
			}
			return digits
		}
		for a := 1; a < q; a++ {
			if f.Exp(f.Log(a)) != a || f.Mul(a, f.Inv(a)) != 1 || f.Add(a, f.Neg(a)) != 0 {
				t.Fatalf("GF(%d): %d has a wrong logarithm, inverse or negative", q, a)
			}
		}
		for range 200 {
			a, b := random.IntN(q), random.IntN(q)
			difference, product := digits((a-b+q)%q), digits(int(int64(a)*int64(b)%int64(q)))
			if f.m > 1 {
				difference = prime.SubPoly(digits(a), digits(b))
				_, product = prime.DivPoly(prime.MulPoly(digits(a), digits(b)), modulus)
			}
			if !slices.Equal(digits(f.Sub(a, b)), difference) || !slices.Equal(digits(f.Mul(a, b)), product) {
				t.Fatalf("GF(%d): %d and %d have difference %d and product %d", q, a, b, f.Sub(a, b), f.Mul(a, b))
			}
		}
	}
}

func TestZeroHasNoInverse(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("Inv(0) returned")
		}
	}()
	mustField(t, 256).Inv(0)
}

func TestFactors(t *testing.T) {
	for _, q := range []int{2, 3, 4, 17, 27, 256, 65521} {
		f, random := mustField(t, q), seeded(q)
		for range 30 {
			repeated := append(randomElements(random, f, random.IntN(4)), 1)
			a := f.MulPoly(f.MulPoly(repeated, repeated), append(randomElements(random, f, 1+random.IntN(9)), 1))
			product := Poly{1}
			for _, factor := range f.Factors(a, a.Degree()) {
				if factor.Degree() < 1 || len(f.Factors(factor, factor.Degree()-1)) > 0 {
					t.Fatalf("GF(%d): factor %v of %v is reducible", q, factor, a)
				}
				product = f.MulPoly(product, factor)
			}
			if !slices.Equal(product, a) {
				t.Fatalf("GF(%d): the factors of %v multiply to %v", q, a, product)
			}
		}
	}
	// x¹⁶ − x over GF(2) is the product of the irreducibles of degree 1, 2 and 4.
	all := make(Poly, 17)
	all[1], all[16] = 1, 1
	if got := fmt.Sprint(mustField(t, 2).Factors(all, 4)); got != "[[0 1] [1 1] [1 1 1] [1 0 0 1 1] [1 1 0 0 1] [1 1 1 1 1]]" {
		t.Errorf("x^16 - x has factors %s", got)
	}
}

func TestSpanExpressesItsMembers(t *testing.T) {
	for _, q := range []int{2, 9, 17, 256} {
		f, random := mustField(t, q), seeded(q)
		span, sum := NewSpan(f), make([]int, 9)
		var want []int
		for span.Rank() < 8 {
			// The last entry stays zero, which leaves a vector outside.
			if v := append(randomElements(random, f, 8), 0); span.Add(v) {
				want = append(want, random.IntN(q))
				f.addScaled(sum, v, want[len(want)-1])
			}
			if got, ok := span.Express(sum); !ok || !slices.Equal(got, want) || span.Add(sum) {
				t.Fatalf("GF(%d): got coefficients %v, %t, want %v", q, got, ok, want)
			}
		}
		sum[8] = 1
		if _, ok := span.Express(sum); ok {
			t.Errorf("GF(%d): expressed a vector outside the span", q)
		}
	}
}
