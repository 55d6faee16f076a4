package coder

import (
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/gfmath"
)

// Extended returns the spec with more full groups after its own, in which every position that it had holds the same bytes as before.
//
// A symbol is the value of one polynomial at that position's point, and the data alone decide the polynomial. So a
// group on another fibre of g only evaluates it at more points, and d grows by the size of the group. Resolve would not
// do for that: for another n it may choose another g, order the fibres otherwise, and spread the data over the new group too.
func (s Spec) Extended(groups int) (Spec, error) {
	f, err := s.check()
	if err != nil {
		return Spec{}, err
	}
	unused := s.unusedFibres(f)
	if len(unused) < groups {
		return Spec{}, fmt.Errorf("the polynomial over GF(%d) has %d unused full fibres, and %d more groups need as many", s.Q, len(unused), groups)
	}
	longer := s.clone()
	longer.Points = append(longer.Points, unused[:groups]...)
	longer.N += groups * s.Params().groupSize()
	if len(s.Multipliers) > 0 {
		added := longer.summingMultipliers(f)
		if added == nil {
			added = slices.Repeat([]int{1}, longer.N)
		}
		longer.Multipliers = append(longer.Multipliers, added[s.N:]...)
	}
	_, err = longer.check()
	return longer, err
}

// unusedFibres leaves out the roots of g, which are the first group's.
func (s Spec) unusedFibres(f *gfmath.Field) (unused [][]int) {
	fib, used := newFibres(f, s.G), slices.Concat(s.Points...)
	for _, value := range fib.full {
		if points := fib.points[value]; value != 0 && !slices.Contains(used, points[0]) {
			unused = append(unused, points)
		}
	}
	return unused
}

// Parity returns the code of n positions whose last holds the XOR of the others. It takes an n from 3 to 256.
func Parity(n int) (*Code, error) {
	f, err := gfmath.NewField(DefaultQ)
	if err != nil {
		return nil, err
	}
	if n < 3 || n > DefaultQ {
		return nil, fmt.Errorf("a single parity takes 3 to %d positions, not %d", DefaultQ, n)
	}
	spec, err := Resolve(Params{R: n - 1, Delta: 2, K: n - 1, N: n, Family: FamilyCustom, Coefficients: f.FromRoots(upTo(n))})
	if err != nil {
		return nil, err
	}
	return New(spec)
}

func upTo(n int) []int {
	numbers := make([]int, n)
	for i := range numbers {
		numbers[i] = i
	}
	return numbers
}
