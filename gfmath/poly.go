package gfmath

import (
	"math/rand/v2"
	"slices"
)

// Poly is a polynomial's coefficients, lowest degree first. Operations leave
// their arguments alone and return no trailing zeros, so zero is empty.
type Poly []int

// Degree returns the degree, which is −1 for the zero polynomial.
func (a Poly) Degree() int {
	d := len(a) - 1
	for d >= 0 && a[d] == 0 {
		d--
	}
	return d
}

func (a Poly) trim() Poly { return a[:a.Degree()+1] }

// Eval returns a(x).
func (f *Field) Eval(a Poly, x int) int {
	value := 0
	for i := len(a) - 1; i >= 0; i-- {
		value = f.Add(f.Mul(value, x), a[i])
	}
	return value
}

// SubPoly returns a − b.
func (f *Field) SubPoly(a, b Poly) Poly {
	difference := make(Poly, max(len(a), len(b)))
	copy(difference, a)
	f.addScaled(difference, b, f.Neg(1))
	return difference.trim()
}

// MulPoly returns a·b.
func (f *Field) MulPoly(a, b Poly) Poly {
	product := make(Poly, len(a)+len(b))
	for i, c := range a {
		f.addScaled(product[i:], b, c)
	}
	return product.trim()
}

// DivPoly divides a by b. It panics if b is zero.
func (f *Field) DivPoly(a, b Poly) (quotient, remainder Poly) {
	b = b.trim()
	scale := f.Inv(b[len(b)-1])
	remainder = slices.Clone(a.trim())
	quotient = make(Poly, max(0, len(remainder)-len(b)+1))
	for i := len(quotient) - 1; i >= 0; i-- {
		quotient[i] = f.Mul(remainder[i+len(b)-1], scale)
		f.addScaled(remainder[i:], b, f.Neg(quotient[i]))
	}
	return quotient, remainder.trim()
}

// Compose returns outer(inner(x)).
func (f *Field) Compose(outer, inner Poly) Poly {
	var result Poly
	for _, c := range slices.Backward(outer) {
		result = f.SubPoly(f.MulPoly(result, inner), Poly{f.Neg(c)})
	}
	return result
}

// FromRoots returns ∏ (x − root).
func (f *Field) FromRoots(roots []int) Poly {
	product := Poly{1}
	for _, root := range roots {
		product = f.MulPoly(Poly{f.Neg(root), 1}, product)
	}
	return product
}

// Factors returns the monic irreducible factors of a that have at most the
// given degree, each as often as it divides a, in a fixed order.
func (f *Field) Factors(a Poly, maxDegree int) []Poly {
	var factors []Poly
	x := Poly{0, 1}
	frobenius := x
	for d := 1; d <= min(maxDegree, a.Degree()); d++ {
		// x^(qᵈ) − x is the product of the irreducibles whose degree divides d,
		// and those of lower degree have left a already.
		frobenius = f.powMod(frobenius, f.q, a)
		distinct := f.splitEqualDegree(f.gcd(a, f.SubPoly(frobenius, x)), d, rand.NewPCG(1, 1))
		slices.SortFunc(distinct, slices.Compare)
		for _, factor := range distinct {
			for quotient, rest := f.DivPoly(a, factor); len(rest) == 0; quotient, rest = f.DivPoly(a, factor) {
				a, factors = quotient, append(factors, factor)
			}
		}
	}
	return factors
}

// splitEqualDegree factors a product of distinct irreducibles of degree d, after
// Cantor and Zassenhaus. Modulo each factor, the trace of a random polynomial
// down to GF(p) is a random constant, which separates factors half of the time.
func (f *Field) splitEqualDegree(a Poly, d int, random *rand.PCG) []Poly {
	switch a.Degree() {
	case 0:
		return nil
	case d:
		return []Poly{a}
	}
	for {
		conjugate := make(Poly, a.Degree())
		for i := range conjugate {
			conjugate[i] = int(random.Uint64() % uint64(f.q))
		}
		trace := make(Poly, a.Degree())
		for range d * f.m {
			f.addScaled(trace, conjugate, 1)
			conjugate = f.powMod(conjugate, f.p, a)
		}
		part := f.gcd(a, f.SubPoly(f.powMod(trace, f.p/2, a), Poly{1}))
		if part.Degree() > 0 && part.Degree() < a.Degree() {
			other, _ := f.DivPoly(a, part)
			return append(f.splitEqualDegree(part, d, random), f.splitEqualDegree(other, d, random)...)
		}
	}
}

// gcd returns the monic greatest common divisor of a ≠ 0 and b.
func (f *Field) gcd(a, b Poly) Poly {
	for b.Degree() >= 0 {
		_, rest := f.DivPoly(a, b)
		a, b = b, rest
	}
	return f.MulPoly(Poly{f.Inv(a[a.Degree()])}, a)
}

func (f *Field) powMod(a Poly, e int, modulus Poly) Poly {
	result := Poly{1}
	for ; e > 0; e /= 2 {
		if e%2 == 1 {
			_, result = f.DivPoly(f.MulPoly(result, a), modulus)
		}
		if e > 1 {
			_, a = f.DivPoly(f.MulPoly(a, a), modulus)
		}
	}
	return result
}
