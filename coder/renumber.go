package coder

import (
	"fmt"
	"slices"
)

// Renumbered returns the same code with position i under the number numbers[i]. Its methods take and give
// those numbers, and its lists of buffers have Span entries, of which only those at its Positions are used.
// So several codes can share one numbering, as those of a pool's members do.
func (c *Code) Renumbered(numbers []int) (*Code, error) {
	if len(numbers) != c.N() {
		return nil, fmt.Errorf("got %d numbers, want n = %d", len(numbers), c.N())
	}
	if err := checkDistinct("the numbering", numbers, MaxLength); err != nil {
		return nil, err
	}
	span := slices.Max(numbers) + 1
	renumbered := &Code{
		spec: c.spec, field: c.field, kernel: c.kernel, d: c.d,
		positions: slices.Clone(numbers), isData: make([]bool, span), columns: make([][]int, span),
	}
	for i, position := range c.positions {
		renumbered.isData[numbers[i]] = c.isData[position]
		renumbered.columns[numbers[i]] = c.columns[position]
	}
	renumbered.arrange()
	return renumbered, nil
}

// Positions are 0 to n−1, unless the code is Renumbered.
func (c *Code) Positions() []int { return slices.Clone(c.positions) }

// Span is one more than the highest position.
func (c *Code) Span() int { return len(c.columns) }

func (c *Code) has(position int) bool {
	return position >= 0 && position < c.Span() && c.columns[position] != nil
}

// numbered returns the numbers of some of the spec's positions.
func (c *Code) numbered(positions []int) []int {
	numbers := make([]int, len(positions))
	for i, position := range positions {
		numbers[i] = c.positions[position]
	}
	return numbers
}
