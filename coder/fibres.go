package coder

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/lrcpool/lrcpool/gfmath"
)

// fibres is a polynomial with the sets on which it is constant.
type fibres struct {
	field *gfmath.Field
	poly  gfmath.Poly
	// points[t] lists the x with poly(x) = t, in order.
	points [][]int
	// full and partial list the values t taken deg(poly) times, and fewer times,
	// in order of their first points. The paper's G(f) is len(full).
	full, partial []int
}

func newFibres(f *gfmath.Field, poly gfmath.Poly) *fibres {
	fib := &fibres{field: f, poly: poly, points: make([][]int, f.Order())}
	var values []int
	for x := range f.Order() {
		t := f.Eval(poly, x)
		if fib.points[t] == nil {
			values = append(values, t)
		}
		fib.points[t] = append(fib.points[t], x)
	}
	for _, t := range values {
		if len(fib.points[t]) == poly.Degree() {
			fib.full = append(fib.full, t)
		} else {
			fib.partial = append(fib.partial, t)
		}
	}
	return fib
}

// counts returns N_f of Definition 3: how many fibres have each size.
func (fib *fibres) counts() []int {
	counts := make([]int, fib.poly.Degree()+1)
	for _, points := range fib.points {
		counts[len(points)]++
	}
	return counts
}

// fit makes a spec, but for its data positions, with the first construction that
// the fibres allow. The family is only recorded.
func (fib *fibres) fit(p Params, family Family) (Spec, bool) {
	if len(fib.full) < p.fullGroups() {
		return Spec{}, false
	}
	for _, construction := range p.constructions() {
		if p.Construction != ConstructionAuto && p.Construction != construction {
			continue
		}
		spec := Spec{
			Q: p.Q, R: p.R, Delta: p.Delta, N: p.N, K: p.K,
			Modulus: fib.field.Modulus(), Family: family, Construction: construction,
		}
		fitFirst := fib.fitRoots
		if construction == ConstructionB {
			fitFirst = fib.fitFactor
		}
		if t, ok := fitFirst(p, &spec); ok {
			spec.Points = fib.otherGroups(t, p.fullGroups())
			return spec, true
		}
	}
	return Spec{}, false
}

// leavesEnough reports whether L full fibres remain beside that of t.
func (fib *fibres) leavesEnough(t int, p Params) bool {
	return len(fib.full) > p.fullGroups() || len(fib.points[t]) < p.groupSize()
}

// fitRoots finds a value t taken s times or more, and shifts the polynomial to
// vanish there (Remark 1(3)). It prefers no shift, and then to spare full fibres.
func (fib *fibres) fitRoots(p Params, spec *Spec) (int, bool) {
	f := fib.field
	for _, t := range slices.Concat([]int{0}, fib.partial, fib.full) {
		if len(fib.points[t]) >= p.s() && fib.leavesEnough(t, p) {
			spec.G, spec.ShortPoints = f.SubPoly(fib.poly, gfmath.Poly{t}), fib.points[t][:p.s()]
			spec.G1, _ = f.DivPoly(spec.G, f.FromRoots(spec.ShortPoints))
			return t, true
		}
	}
	return 0, false
}

// factorBudget bounds, in field operations, the factoring for one polynomial.
const factorBudget = 50_000_000

// fitFactor finds a value t for which g = poly − t has factors of degrees r−1
// and δ, as Construction B needs.
func (fib *fibres) fitFactor(p Params, spec *Spec) (int, bool) {
	f, m := fib.field, p.groupSize()
	smaller := min(p.R-1, p.Delta)
	tries := max(1, factorBudget/(4*m*m)/(smaller*bits.Len(uint(p.Q))))
	// A spare full fibre always serves, so it stands in when the tries run out.
	var values []int
	for t := range min(tries, p.Q) {
		values = append(values, t)
	}
	for _, t := range append(values, fib.full[0]) {
		if !fib.leavesEnough(t, p) {
			continue
		}
		g := f.SubPoly(fib.poly, gfmath.Poly{t})
		if factor := productOfDegree(f, f.Factors(g, smaller), smaller); factor != nil {
			spec.G, spec.G1 = g, factor
			if smaller != p.R-1 {
				spec.G1, _ = f.DivPoly(g, factor)
			}
			return t, true
		}
	}
	return 0, false
}

// productOfDegree multiplies some of the factors to the given degree, if it can.
func productOfDegree(f *gfmath.Field, factors []gfmath.Poly, degree int) gfmath.Poly {
	products := make([]gfmath.Poly, degree+1)
	products[0] = gfmath.Poly{1}
	for _, factor := range factors {
		for d := degree; d >= factor.Degree(); d-- {
			if rest := products[d-factor.Degree()]; products[d] == nil && rest != nil {
				products[d] = f.MulPoly(rest, factor)
			}
		}
	}
	return products[degree]
}

// otherGroups returns the first count full fibres other than that of t, ordered
// as in Example 2 by the value of g.
func (fib *fibres) otherGroups(t, count int) [][]int {
	values := slices.DeleteFunc(slices.Clone(fib.full), func(value int) bool { return value == t })[:count]
	slices.SortFunc(values, func(a, b int) int { return cmp.Compare(fib.field.Sub(a, t), fib.field.Sub(b, t)) })
	groups := make([][]int, count)
	for i, value := range values {
		groups[i] = fib.points[value]
	}
	return groups
}
