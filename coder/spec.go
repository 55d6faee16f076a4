package coder

import (
	"errors"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/gfmath"
)

// Spec fixes a code, and so what its bytes mean, with nothing left to a search
// or a default. Field elements and polynomials are written as in package gfmath.
type Spec struct {
	Q     int `json:"q"`
	R     int `json:"r"`
	Delta int `json:"delta"`
	N     int `json:"n"`
	K     int `json:"k"`
	// Modulus defines the field. It is nil for a prime field.
	Modulus []int `json:"modulus"`
	// Family says where G came from, and has no effect on the code.
	Family       Family       `json:"family"`
	Construction Construction `json:"construction"`
	// G is the good polynomial, and G1 its factor of degree v.
	G  []int `json:"g"`
	G1 []int `json:"g1"`
	// ShortPoints are the roots b₁ … bₛ of G that make the first group, which is
	// full in the Tamo–Barg case. Construction B has none.
	ShortPoints []int `json:"shortPoints,omitempty"`
	// Points are the sets A₁ … A_L that make the other groups.
	Points [][]int `json:"points"`
	// DataPositions is the information set that holds plain bytes.
	DataPositions []int `json:"dataPositions"`
	// Multipliers, if there are any, has a nonzero element for each position. A
	// shard holds the paper's symbol times that, which changes no distance or locality.
	Multipliers []int `json:"multipliers,omitempty"`
}

// Params returns the parameters that the spec answers.
func (s Spec) Params() Params {
	p := Params{Q: s.Q, R: s.R, Delta: s.Delta, K: s.K, N: s.N, Family: s.Family, Construction: s.Construction}
	if s.Family == FamilyCustom {
		p.Coefficients = slices.Clone(s.G)
	}
	return p
}

func (s Spec) clone() Spec {
	s.Points = slices.Clone(s.Points)
	lists := []*[]int{&s.Modulus, &s.G, &s.G1, &s.ShortPoints, &s.DataPositions, &s.Multipliers}
	for i := range s.Points {
		lists = append(lists, &s.Points[i])
	}
	for _, list := range lists {
		*list = slices.Clone(*list)
	}
	return s
}

// check tests the hypotheses of Theorem 1 or 2, so that the code has the
// distance and the locality that they state. It returns the field.
func (s Spec) check() (*gfmath.Field, error) {
	p := s.Params()
	if s.Family == FamilyAuto || s.Construction == ConstructionAuto {
		return nil, errors.New("family and construction must be resolved, not Auto")
	}
	if err := p.check(); err != nil {
		return nil, err
	}
	f, err := gfmath.NewField(s.Q)
	if err != nil {
		return nil, err
	}
	if !slices.Equal(s.Modulus, f.Modulus()) {
		return nil, fmt.Errorf("modulus is not %v, that of GF(%d)", f.Modulus(), s.Q)
	}
	if err := checkPolynomial("g", s.G, s.Q, "r+delta-1", p.groupSize()); err != nil {
		return nil, err
	}
	if err := checkPolynomial("g1", s.G1, s.Q, "v", p.v()); err != nil {
		return nil, err
	}
	if err := s.checkPoints(f); err != nil {
		return nil, err
	}
	if m := s.Multipliers; len(m) > 0 && (len(m) != s.N || slices.Min(m) < 1 || slices.Max(m) >= s.Q) {
		return nil, fmt.Errorf("multipliers must be n = %d elements from 1 to %d, or none", s.N, s.Q-1)
	}
	if len(s.DataPositions) != s.K {
		return nil, fmt.Errorf("dataPositions has %d entries, want k = %d", len(s.DataPositions), s.K)
	}
	return f, checkDistinct("dataPositions", s.DataPositions, s.N)
}

func (s Spec) checkPoints(f *gfmath.Field) error {
	p := s.Params()
	roots := p.s()
	if s.Construction == ConstructionB {
		roots = 0
	}
	if len(s.ShortPoints) != roots || len(s.Points) != p.fullGroups() {
		return fmt.Errorf("has %d short points and %d sets of points, want %d and %d",
			len(s.ShortPoints), len(s.Points), roots, p.fullGroups())
	}
	if err := checkDistinct("points", append(slices.Concat(s.Points...), s.ShortPoints...), s.Q); err != nil {
		return err
	}
	if _, rest := f.DivPoly(s.G, f.MulPoly(s.G1, f.FromRoots(s.ShortPoints))); len(rest) > 0 {
		return errors.New("g is not a multiple of g1 times x-b for each short point b")
	}
	for i, set := range s.Points {
		if len(set) != p.groupSize() {
			return fmt.Errorf("points[%d] has %d entries, want r+delta-1 = %d", i, len(set), p.groupSize())
		}
		value := f.Eval(s.G, set[0])
		if value == 0 || slices.ContainsFunc(set, func(a int) bool { return f.Eval(s.G, a) != value }) {
			return fmt.Errorf("g is not a nonzero constant on points[%d]", i)
		}
	}
	return nil
}

// checkDistinct tests that the values are distinct and in [0, limit).
func checkDistinct(name string, values []int, limit int) error {
	seen := make([]bool, limit)
	for _, value := range values {
		if value < 0 || value >= limit {
			return fmt.Errorf("%s has %d, which is outside 0 to %d", name, value, limit-1)
		}
		if seen[value] {
			return fmt.Errorf("%s has %d twice", name, value)
		}
		seen[value] = true
	}
	return nil
}

// columns returns the generator matrix of Construction A or B by columns. Its
// rows are I₀ … I_{r−v−1}, then the Iᵢⱼ by j and within that by i.
func (s Spec) columns(f *gfmath.Field) [][]int {
	p := s.Params()
	// appendPowers appends c·xⁱ for i < count, up to the k rows. Cutting the list
	// there is what the paper's ξ(i) does.
	appendPowers := func(column []int, c, x, count int) []int {
		for range min(count, s.K-len(column)) {
			column, c = append(column, c), f.Mul(c, x)
		}
		return column
	}
	var columns [][]int
	for i := range p.s() {
		// S_I(b). In Construction B it is the constant I₀, and needs no point.
		b := 0
		if s.Construction != ConstructionB {
			b = s.ShortPoints[i]
		}
		column := make([]int, s.K)
		appendPowers(column[:0], 1, b, s.R-p.v())
		columns = append(columns, column)
	}
	for _, a := range slices.Concat(s.Points...) {
		// F_I(a) = S_I(a)·g₁(a) + Σ Iᵢⱼ·aⁱ·g(a)ʲ.
		column := appendPowers(nil, f.Eval(s.G1, a), a, s.R-p.v())
		g := f.Eval(s.G, a)
		for power := g; len(column) < s.K; power = f.Mul(power, g) {
			column = appendPowers(column, power, a, s.R)
		}
		columns = append(columns, column)
	}
	return columns
}

// spreadData picks an information set by taking a position from each group in
// turn, so that healthy reads load the groups evenly. The short group goes last.
func (s Spec) spreadData(f *gfmath.Field) []int {
	columns, span := s.columns(f), gfmath.NewSpan(f)
	groups := s.Params().Groups()
	if len(groups[0]) < s.Params().groupSize() {
		groups = append(groups[1:], groups[0])
	}
	var positions []int
	for range s.Params().groupSize() {
		for i, rest := range groups {
			for len(rest) > 0 && len(positions) < s.K {
				position := rest[0]
				rest = rest[1:]
				if span.Add(columns[position]) {
					positions = append(positions, position)
					break
				}
			}
			groups[i] = rest
		}
	}
	slices.Sort(positions)
	return positions
}

// summingMultipliers makes each group's shards sum to zero, so that a local parity
// and a local repair are plain XOR. That takes δ = 2, where a group has one check,
// and a binary field. The check has no zero, since any one loss can be repaired.
func (s Spec) summingMultipliers(f *gfmath.Field) []int {
	if s.Delta != 2 || s.Q%2 == 1 {
		return nil
	}
	columns := s.columns(f)
	var multipliers []int
	for _, group := range s.Params().Groups() {
		others, last := gfmath.NewSpan(f), len(group)-1
		for _, position := range group[:last] {
			others.Add(columns[position])
		}
		check, _ := others.Express(columns[group[last]])
		multipliers = append(append(multipliers, check...), 1)
	}
	return multipliers
}
