package coder

import (
	"fmt"

	"github.com/lrcpool/lrcpool/gfmath"
)

// Resolve validates the parameters and chooses a polynomial, a construction,
// points, data positions and multipliers. The same parameters give the same Spec on every
// machine. Any error is a *Refusal.
func Resolve(p Params) (Spec, error) {
	p = p.withDefaults()
	spec, f, err := choose(p, searchBudget)
	if err != nil {
		return Spec{}, &Refusal{Asked: p, Violated: err.Error(), Nearest: alternatives(p)}
	}
	spec.DataPositions, spec.Multipliers = spec.spreadData(f), spec.summingMultipliers(f)
	return spec, nil
}

// choose is Resolve without the data positions, the multipliers and the advice.
func choose(p Params, budget int) (Spec, *gfmath.Field, error) {
	if err := p.check(); err != nil {
		return Spec{}, nil, err
	}
	if fam := familyNamed(p.Family); fam != nil {
		if err := fam.check(p); err != nil {
			return Spec{}, nil, err
		}
	}
	points := p.N
	if p.v() > 0 && p.s() == p.Delta && p.Construction != ConstructionA {
		points -= p.Delta // Construction B's short group needs none.
	}
	if points > p.Q {
		return Spec{}, nil, fmt.Errorf("n = %d members need %d distinct points, and the field has only q = %d", p.N, points, p.Q)
	}
	f, err := gfmath.NewField(p.Q)
	if err != nil {
		return Spec{}, nil, err
	}
	spec, err := choosePolynomial(f, p, budget)
	return spec, f, err
}

func choosePolynomial(f *gfmath.Field, p Params, budget int) (Spec, error) {
	var best *fibres
	for _, candidate := range candidates(f, p) {
		fib := newFibres(f, candidate.poly)
		if spec, ok := fib.fit(p, candidate.family); ok {
			return spec, nil
		}
		if best == nil || len(fib.full) > len(best.full) {
			best = fib
		}
	}
	if p.Family != FamilyAuto {
		return Spec{}, best.shortfall(p)
	}
	if budget > 0 {
		if spec, ok := search(f, p, budget); ok {
			return spec, nil
		}
	}
	return Spec{}, fmt.Errorf("no family and no search gives a polynomial over GF(%d) with enough fibres for n = %d members in groups of r+delta-1 = %d",
		p.Q, p.N, p.groupSize())
}

type candidate struct {
	family Family
	poly   gfmath.Poly
}

// candidates lists the polynomials that the parameters allow without a search.
func candidates(f *gfmath.Field, p Params) []candidate {
	if p.Family == FamilyCustom {
		return []candidate{{FamilyCustom, p.Coefficients}}
	}
	var list []candidate
	for _, fam := range families {
		if (p.Family == FamilyAuto || p.Family == fam.name) && fam.check(p) == nil {
			for _, poly := range fam.polynomials(f, p.groupSize()) {
				list = append(list, candidate{fam.name, poly})
			}
		}
	}
	return list
}

// shortfall says why fit failed.
func (fib *fibres) shortfall(p Params) error {
	has := fmt.Sprintf("the %s polynomial over GF(%d) has G(f) = %d full fibres (sets of r+delta-1 = %d points on which it is constant)",
		p.Family, p.Q, len(fib.full), p.groupSize())
	switch {
	case len(fib.full) < p.N/p.groupSize():
		return fmt.Errorf("%s, and n = %d members need %d", has, p.N, p.N/p.groupSize())
	case p.Construction == ConstructionB:
		return fmt.Errorf("%s, and no other shift of it was found with the factor of degree r-1 = %d that construction B needs", has, p.R-1)
	default:
		return fmt.Errorf("%s, and no further fibre with the %d points of the short group of n = %d members", has, p.s(), p.N)
	}
}
