package store

import (
	"math/big"
	"math/bits"

	"github.com/lrcpool/lrcpool/coder"
)

const maxPositions = coder.MaxLength

// A positions is a set of positions of the code. The zero value is empty.
type positions [maxPositions / 64]uint64

func positionsOf(nodes []*node) (set positions) {
	for _, n := range nodes {
		set.add(n.Position)
	}
	return set
}

func (p *positions) add(position int) { p[position/64] |= 1 << (position % 64) }

func (p *positions) remove(position int) { p[position/64] &^= 1 << (position % 64) }

func (p positions) has(position int) bool { return p[position/64]>>(position%64)&1 == 1 }

func (p positions) empty() bool { return p == positions{} }

func (p positions) count() (total int) {
	for _, word := range p {
		total += bits.OnesCount64(word)
	}
	return total
}

func (p positions) or(q positions) positions {
	for i := range p {
		p[i] |= q[i]
	}
	return p
}

func (p positions) and(q positions) positions { return p.without(p.without(q)) }

func (p positions) without(q positions) positions {
	for i := range p {
		p[i] &^= q[i]
	}
	return p
}

func (p positions) list() (list []int) {
	for i, word := range p {
		for ; word != 0; word &= word - 1 {
			list = append(list, 64*i+bits.TrailingZeros64(word))
		}
	}
	return list
}

// String is the set as a hexadecimal number with bit i for position i.
func (p positions) String() string {
	var number big.Int
	for _, position := range p.list() {
		number.SetBit(&number, position, 1)
	}
	return number.Text(16)
}

func parsePositions(text string) (set positions, ok bool) {
	var number big.Int
	if len(text) > maxPositions/4 || !isHex(text) {
		return set, false
	}
	number.SetString(text, 16)
	for position := range number.BitLen() {
		if number.Bit(position) == 1 {
			set.add(position)
		}
	}
	return set, true
}

func (v *view) at(set positions) (nodes []*node) {
	for _, n := range v.nodes {
		if set.has(n.Position) {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

func (v *view) all() positions { return positionsOf(v.nodes) }
