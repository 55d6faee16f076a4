// Package coder builds the locally repairable codes of Gao and Yang, "New
// constructions of optimal (r, δ)-LRCs via good polynomials", and encodes,
// repairs and decodes buffers with them. It does no I/O.
//
// Resolve turns what a user asks for into a Spec, which fixes a code completely,
// and New makes the Code of a Spec. Symbols are the paper's: a group has r+δ−1
// positions, any r of which give the others; there are L such groups and a first
// one of s = r+δ−1−v positions; g is the good polynomial, constant on each group.
package coder

import (
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/gfmath"
)

const (
	// DefaultQ is the field size when none is given.
	DefaultQ = 256
	// MaxLength is the largest n.
	MaxLength = 512
)

// Family names a kind of good polynomial. The empty string means FamilyAuto.
type Family string

// The families.
const (
	FamilyAuto           Family = "Auto"           // the named families in turn, then a search
	FamilyMultiplicative Family = "Multiplicative" // Lemma 3
	FamilyAdditive       Family = "Additive"       // Lemma 3
	FamilyAffine         Family = "Affine"         // Lemma 1
	FamilyDickson        Family = "Dickson"        // Lemma 2
	FamilyCubic          Family = "Cubic"          // Corollary 4
	FamilyQuartic        Family = "Quartic"        // Remark 1(3)
	FamilySextic         Family = "Sextic"         // Example 1
	FamilyCustom         Family = "Custom"         // given by its coefficients, or found by the search
)

// Construction names a way to make a code of a good polynomial. The empty string
// means ConstructionAuto.
type Construction string

// The constructions.
const (
	ConstructionAuto     Construction = "Auto"     // the first of the others that fits
	ConstructionTamoBarg Construction = "TamoBarg" // Remark 1(1): every group is full
	ConstructionA        Construction = "A"        // Theorem 1: a short group on roots of g
	ConstructionB        Construction = "B"        // Theorem 2: a short group of δ copies
)

// Params is what a user asks of a code.
type Params struct {
	// Q is the size of the field. Zero means DefaultQ.
	Q int `json:"q"`
	// R is how many positions a local repair reads.
	R int `json:"r"`
	// Delta is one more than the losses that a group repairs by itself.
	Delta int `json:"delta"`
	// K of the N positions hold data.
	K      int    `json:"k"`
	N      int    `json:"n"`
	Family Family `json:"family,omitempty"`
	// Coefficients is the polynomial of FamilyCustom, lowest degree first.
	Coefficients []int        `json:"coefficients,omitempty"`
	Construction Construction `json:"construction,omitempty"`
}

// Distance returns the minimum distance d of every code with these parameters
// (Theorems 1 and 2), which meets the bound of Proposition 1. It needs no
// polynomial, and is 0 where r, δ, k and n fit no construction.
func (p Params) Distance() int {
	if p.checkShape() != nil {
		return 0
	}
	return p.N - p.K - (ceilDiv(p.K+p.v(), p.R)-1)*(p.Delta-1) + 1
}

// SingletonBound returns the Singleton-type bound on the distance of any code
// with these n, k, r and δ, or 0 where Distance does.
func (p Params) SingletonBound() int {
	if p.checkShape() != nil {
		return 0
	}
	return p.N - p.K - (ceilDiv(p.K, p.R)-1)*(p.Delta-1) + 1
}

// Groups returns the positions of each local repair group, or nil where Distance
// is 0. They are consecutive from 0, with the short group first.
func (p Params) Groups() [][]int {
	if p.checkShape() != nil {
		return nil
	}
	groups := make([][]int, p.fullGroups()+1)
	for position := range p.N {
		group := (position + p.v()) / p.groupSize()
		groups[group] = append(groups[group], position)
	}
	return groups
}

func (p Params) withDefaults() Params {
	if p.Q == 0 {
		p.Q = DefaultQ
	}
	if p.Family == "" {
		p.Family = FamilyAuto
	}
	if p.Construction == "" {
		p.Construction = ConstructionAuto
	}
	return p
}

func (p Params) groupSize() int { return p.R + p.Delta - 1 }

// fullGroups is L, the number of groups after the first.
func (p Params) fullGroups() int { return (p.N - 1) / p.groupSize() }

// s is the size of the first group, which is full in the Tamo–Barg case.
func (p Params) s() int { return p.N - p.fullGroups()*p.groupSize() }

// v is how many positions the first group lacks.
func (p Params) v() int { return p.groupSize() - p.s() }

func (p Params) maxK() int { return p.fullGroups()*p.R + p.s() - p.Delta + 1 }

// check tests every condition that needs no polynomial.
func (p Params) check() error {
	if p.Q > gfmath.MaxOrder {
		return fmt.Errorf("q = %d is above the limit of %d", p.Q, gfmath.MaxOrder)
	}
	if _, _, ok := gfmath.PrimePower(p.Q); !ok {
		return fmt.Errorf("q = %d is not a prime power, so no field has that size", p.Q)
	}
	if err := p.checkShape(); err != nil {
		return err
	}
	if err := p.checkConstruction(); err != nil {
		return err
	}
	return p.checkFamily()
}

// checkShape tests the conditions of Theorem 1 on r, δ, n and k.
func (p Params) checkShape() error {
	switch {
	case p.N > MaxLength:
		return fmt.Errorf("n = %d members is above the limit of %d", p.N, MaxLength)
	case p.R < 2:
		return fmt.Errorf("r = %d is below 2, the least that the constructions allow", p.R)
	case p.Delta < 2:
		return fmt.Errorf("delta = %d is below 2, so a group could repair nothing", p.Delta)
	case p.R > MaxLength || p.Delta > MaxLength:
		return fmt.Errorf("r = %d and delta = %d make a group larger than the limit of %d members", p.R, p.Delta, MaxLength)
	case p.N < p.groupSize():
		return fmt.Errorf("n = %d members do not fill one group of r+delta-1 = %d", p.N, p.groupSize())
	case p.s() < p.Delta:
		return fmt.Errorf("n = %d members in groups of r+delta-1 = %d leave a short group of %d, and it needs at least delta = %d",
			p.N, p.groupSize(), p.s(), p.Delta)
	case p.K < p.R:
		return fmt.Errorf("k = %d is below r = %d, and the constructions need r <= k", p.K, p.R)
	case p.K > p.maxK():
		return fmt.Errorf("k = %d is above %d, which is what n = %d members leave when each group spends delta-1 = %d on local parity",
			p.K, p.maxK(), p.N, p.Delta-1)
	}
	return nil
}

// constructions lists those that the size of the first group allows.
func (p Params) constructions() []Construction {
	switch {
	case p.v() == 0:
		return []Construction{ConstructionTamoBarg}
	case p.s() == p.Delta:
		return []Construction{ConstructionA, ConstructionB}
	}
	return []Construction{ConstructionA}
}

func (p Params) checkConstruction() error {
	if p.Construction == ConstructionAuto || slices.Contains(p.constructions(), p.Construction) {
		return nil
	}
	has := fmt.Sprintf("n = %d members in groups of r+delta-1 = %d leave a short group of %d", p.N, p.groupSize(), p.s())
	if p.v() == 0 {
		has = fmt.Sprintf("n = %d members fill their groups of r+delta-1 = %d", p.N, p.groupSize())
	}
	switch p.Construction {
	case ConstructionTamoBarg:
		return fmt.Errorf("construction TamoBarg needs every group full, but %s", has)
	case ConstructionA:
		return fmt.Errorf("construction A needs a short group, but %s", has)
	case ConstructionB:
		return fmt.Errorf("construction B needs a short group of exactly delta = %d, but %s", p.Delta, has)
	default:
		return fmt.Errorf("construction %.40q is not one of Auto, TamoBarg, A and B", p.Construction)
	}
}

func (p Params) checkFamily() error {
	switch {
	case p.Family == FamilyCustom:
		return checkPolynomial("coefficients", p.Coefficients, p.Q, "r+delta-1", p.groupSize())
	case p.Family != FamilyAuto && familyNamed(p.Family) == nil:
		return fmt.Errorf("family %.40q is not one of Auto, Multiplicative, Additive, Affine, Dickson, Cubic, Quartic, Sextic and Custom",
			p.Family)
	case len(p.Coefficients) > 0:
		return fmt.Errorf("coefficients are only for family Custom, and the family is %s", p.Family)
	}
	return nil
}

func checkPolynomial(name string, coefficients []int, q int, degreeName string, degree int) error {
	if len(coefficients) != degree+1 {
		return fmt.Errorf("%s has %d entries, and a polynomial of degree %s = %d needs %d, lowest degree first",
			name, len(coefficients), degreeName, degree, degree+1)
	}
	for i, c := range coefficients {
		if c < 0 || c >= q {
			return fmt.Errorf("%s[%d] = %d is not an element of GF(%d), which are 0 to %d", name, i, c, q, q-1)
		}
	}
	if coefficients[degree] == 0 {
		return fmt.Errorf("%s ends in 0, so its degree is below %s = %d; the lowest degree comes first", name, degreeName, degree)
	}
	return nil
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }
