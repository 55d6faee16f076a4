package coder

import (
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/gfmath"
)

// family is one of the paper's kinds of good polynomial. How many groups a
// polynomial gives is never taken from a formula: see fibres.
type family struct {
	name Family
	// needs is exists in words.
	needs string
	// exists reports whether GF(q), of characteristic p, has one of degree m.
	exists func(q, p, m int) bool
	// polynomials returns the candidates of degree m.
	polynomials func(f *gfmath.Field, m int) []gfmath.Poly
}

// families is in the order that FamilyAuto tries.
var families = []family{
	{
		FamilyMultiplicative, "the group size to divide q-1",
		func(q, _, m int) bool { return (q-1)%m == 0 },
		func(_ *gfmath.Field, m int) []gfmath.Poly { return []gfmath.Poly{monomial(m)} },
	},
	{
		FamilyAdditive, "the group size to divide q",
		func(q, _, m int) bool { return q%m == 0 },
		affine,
	},
	{
		FamilyAffine, "a group size m*h, where h < q is a power of the size of a subfield and m >= 2 divides that size minus 1",
		func(q, p, m int) bool {
			h, subfield := splitAffine(q, p, m)
			return h > 1 && h < m && h < q && subfield > 0
		},
		affine,
	},
	{
		FamilyDickson, "the group size to divide q-1 or q+1",
		func(q, _, m int) bool { return m > 2 && ((q-1)%m == 0 || (q+1)%m == 0) },
		func(f *gfmath.Field, m int) []gfmath.Poly {
			// The fibres depend only on whether a is a square, and u is none in an odd field.
			return []gfmath.Poly{dickson(f, m, 1), dickson(f, m, f.Exp(1))}
		},
	},
	{
		FamilyCubic, "groups of 3 and q = 5 (mod 6)",
		func(q, _, m int) bool { return m == 3 && q%6 == 5 },
		// x³ + a₁x with a₁ a nonzero square.
		func(*gfmath.Field, int) []gfmath.Poly { return []gfmath.Poly{{0, 1, 0, 1}} },
	},
	{
		FamilyQuartic, "groups of 4 and q = 3 (mod 8)",
		func(q, _, m int) bool { return m == 4 && q%8 == 3 },
		// x⁴ + a₁x² with a₁ no square, which has a fibre of three points.
		func(f *gfmath.Field, _ int) []gfmath.Poly { return []gfmath.Poly{{0, 0, f.Exp(1), 0, 1}} },
	},
	{
		FamilySextic, "groups of 6 and q = 3 (mod 6)",
		func(q, _, m int) bool { return m == 6 && q%6 == 3 },
		// x⁶ + a₄x⁴ + a₄²x² with a₄ a nonzero square.
		func(f *gfmath.Field, _ int) []gfmath.Poly { return []gfmath.Poly{{0, 0, f.Exp(4), 0, f.Exp(2), 0, 1}} },
	},
}

func familyNamed(name Family) *family {
	i := slices.IndexFunc(families, func(f family) bool { return f.name == name })
	if i < 0 {
		return nil
	}
	return &families[i]
}

// check tests that the family has a polynomial for the parameters' groups.
func (fam *family) check(p Params) error {
	prime, _, _ := gfmath.PrimePower(p.Q)
	if fam.exists(p.Q, prime, p.groupSize()) {
		return nil
	}
	return fmt.Errorf("family %s needs %s, but the group size r+delta-1 is %d and q is %d", fam.name, fam.needs, p.groupSize(), p.Q)
}

func monomial(degree int) gfmath.Poly { return append(make(gfmath.Poly, degree), 1) }

// splitAffine writes a degree as m·h with h a power of p and m prime to it. It
// also finds the size of the least subfield of GF(q) that has the m-th roots of
// unity, provided that h is a power of it, and otherwise gives 0.
func splitAffine(q, p, degree int) (h, subfield int) {
	h = 1
	for degree%(h*p) == 0 {
		h *= p
	}
	for size := p; size <= h; size *= p {
		// GF(pˡ) lies in GF(pˢ) exactly when pˡ−1 divides pˢ−1.
		if (size-1)%(degree/h) == 0 && (q-1)%(size-1) == 0 && (h-1)%(size-1) == 0 {
			return h, size
		}
	}
	return h, 0
}

// affine returns the polynomial of Lemma 1 for the subgroup H spanned by
// 1, u, u², … over the subfield. H holds the m-th roots of unity, so the
// polynomial is the m-th power of ∏ (x−h). With m = 1 it is that of Lemma 3.
func affine(f *gfmath.Field, degree int) []gfmath.Poly {
	size, subfield := splitAffine(f.Order(), f.Characteristic(), degree)
	subgroup := []int{0}
	for i := 0; len(subgroup) < size; i++ {
		smaller := subgroup
		for j := range subfield - 1 {
			step := f.Exp(i + j*((f.Order()-1)/(subfield-1)))
			for _, h := range smaller {
				subgroup = append(subgroup, f.Add(h, step))
			}
		}
	}
	return []gfmath.Poly{f.Compose(monomial(degree/size), f.FromRoots(subgroup))}
}

// dickson returns Dₘ(x, a) − Dₘ(0, a) of Lemma 2, from D₀ = 2, D₁ = x and
// Dᵢ = x·Dᵢ₋₁ − a·Dᵢ₋₂.
func dickson(f *gfmath.Field, m, a int) gfmath.Poly {
	x := monomial(1)
	previous, current := gfmath.Poly{f.Add(1, 1)}, x
	for range m - 1 {
		previous, current = current, f.SubPoly(f.MulPoly(x, current), f.MulPoly(gfmath.Poly{a}, previous))
	}
	current[0] = 0
	return current
}
