package coder

import (
	"math/rand/v2"
	"slices"

	"github.com/lrcpool/lrcpool/gfmath"
)

// searchBudget is how many values of a polynomial one walk may compute. It is a
// count, not a time, so that every machine finds the same code.
const searchBudget = 100_000_000

// nearMisses bounds how many polynomials of one walk are tried in full.
const nearMisses = 16

// maxOuterDegree is where a second full fibre gets too rare to look for: a random
// polynomial of degree m has about q/m! of them.
const maxOuterDegree = 14

// search looks for a good polynomial outer(inner(x)), where inner is x or comes
// from a subgroup and outer is random. The larger inner is, the likelier outer's
// fibres are to be full, so large ones go first.
func search(f *gfmath.Field, p Params, budget int) (Spec, bool) {
	m := p.groupSize()
	for degree := m / 2; degree >= 1; degree-- {
		if m%degree != 0 || m/degree > maxOuterDegree && p.N >= 2*m {
			continue
		}
		i := slices.IndexFunc(families, func(fam family) bool { return fam.exists(p.Q, f.Characteristic(), degree) })
		if i < 0 {
			continue
		}
		inner := newFibres(f, families[i].polynomials(f, degree)[0])
		if spec, ok := searchOuter(inner, p, budget); ok {
			return spec, true
		}
	}
	return Spec{}, false
}

func searchOuter(inner *fibres, p Params, budget int) (Spec, bool) {
	f, degree := inner.field, p.groupSize()/inner.poly.Degree()
	if len(inner.full) < degree*max(1, p.fullGroups()) {
		return Spec{}, false
	}
	w := newWalk(f, inner.full, degree)
	// With one full fibre for each group a polynomial always fits. With one fewer,
	// the short group may still find room.
	misses := 0
	if p.v() > 0 {
		misses = min(nearMisses, 1+budget/(100*p.Q*p.groupSize()))
	}
	for range 1 + budget/max(len(inner.full), p.Q/8, 64) {
		full := w.step()
		if full < p.fullGroups() || full == p.fullGroups() && misses == 0 {
			continue
		}
		misses = max(0, misses-1)
		if spec, ok := newFibres(f, f.Compose(w.poly(), inner.poly)).fit(p, FamilyCustom); ok {
			return spec, true
		}
	}
	return Spec{}, false
}

// walk moves among the polynomials ∏ (y − root) with distinct roots in a domain,
// one root at a time. It keeps their values as logarithms, so that a step costs
// two additions for each point and no multiplication.
type walk struct {
	field  *gfmath.Field
	domain []int
	roots  []int // indexes into domain
	random *rand.PCG
	// logs[i] is the logarithm of the product of the nonzero domain[i] − root.
	logs   []int32
	counts []uint16
	// differences[j][i] is the logarithm of domain[i] − domain[j], kept for the
	// roots, and for every j if the domain is small.
	differences [][]int32
}

const maxKeptDomain = 1024

func newWalk(f *gfmath.Field, domain []int, degree int) *walk {
	w := &walk{
		field: f, domain: domain, random: rand.NewPCG(uint64(f.Order()), uint64(degree)),
		logs: make([]int32, len(domain)), counts: make([]uint16, f.Order()), differences: make([][]int32, len(domain)),
	}
	for root := range degree {
		w.roots = append(w.roots, root)
		for i, log := range w.differencesTo(root) {
			w.logs[i] = (w.logs[i] + log) % int32(f.Order()-1)
		}
	}
	return w
}

func (w *walk) differencesTo(j int) []int32 {
	if w.differences[j] == nil {
		logs, negated := make([]int32, len(w.domain)), w.field.Neg(w.domain[j])
		for i, y := range w.domain {
			if i != j {
				logs[i] = int32(w.field.Log(w.field.Add(y, negated)))
			}
		}
		w.differences[j] = logs
	}
	return w.differences[j]
}

// step replaces a root, and returns how many full fibres lie in the domain.
func (w *walk) step() int {
	slot, next := int(w.random.Uint64()%uint64(len(w.roots))), int(w.random.Uint64()%uint64(len(w.domain)))
	previous := w.roots[slot]
	if slices.Contains(w.roots, next) {
		next = previous
	}
	w.roots[slot] = next
	logs, counts := w.logs, w.counts
	removed, added := w.differencesTo(previous)[:len(logs)], w.differencesTo(next)[:len(logs)]
	if len(w.domain) > maxKeptDomain && next != previous {
		w.differences[previous] = nil
	}
	// The roots are a fibre of their own, and must not count toward another.
	clear(counts)
	order, degree := int32(w.field.Order()-1), uint16(len(w.roots))
	update := func(i int) int32 {
		log := logs[i] - removed[i]
		log += order&(log>>31) + added[i] - order
		return log + order&(log>>31)
	}
	for _, root := range w.roots {
		counts[update(root)]--
	}
	full := 1
	for i := range logs {
		log := update(i)
		logs[i] = log
		if counts[log]++; counts[log] == degree {
			full++
		}
	}
	return full
}

func (w *walk) poly() gfmath.Poly {
	roots := make([]int, len(w.roots))
	for i, root := range w.roots {
		roots[i] = w.domain[root]
	}
	return w.field.FromRoots(roots)
}
