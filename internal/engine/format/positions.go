package format

import (
	"math/big"
	"math/bits"

	"github.com/lrcpool/lrcpool/coder"
)

// MaxPositions bounds the members in service.
const MaxPositions = coder.MaxLength

// A Positions is a set of members, by their positions. The zero value is empty.
type Positions [MaxPositions / 64]uint64

func (p *Positions) Add(position int) { p[position/64] |= 1 << (position % 64) }

func (p *Positions) Remove(position int) { p[position/64] &^= 1 << (position % 64) }

func (p Positions) Has(position int) bool { return p[position/64]>>(position%64)&1 == 1 }

func (p Positions) Empty() bool { return p == Positions{} }

func (p Positions) Count() (total int) {
	for _, word := range p {
		total += bits.OnesCount64(word)
	}
	return total
}

func (p Positions) Or(q Positions) Positions {
	for i := range p {
		p[i] |= q[i]
	}
	return p
}

func (p Positions) And(q Positions) Positions { return p.Without(p.Without(q)) }

// Where returns the positions at which a slice, by position, has a match.
func Where[T any](byPosition []T, match func(T) bool) (set Positions) {
	for position, value := range byPosition {
		if match(value) {
			set.Add(position)
		}
	}
	return set
}

func (p Positions) Without(q Positions) Positions {
	for i := range p {
		p[i] &^= q[i]
	}
	return p
}

func (p Positions) List() (list []int) {
	for i, word := range p {
		for ; word != 0; word &= word - 1 {
			list = append(list, 64*i+bits.TrailingZeros64(word))
		}
	}
	return list
}

// String is the set as a hexadecimal number with bit i for position i.
func (p Positions) String() string {
	var number big.Int
	for _, position := range p.List() {
		number.SetBit(&number, position, 1)
	}
	return number.Text(16)
}

func (p Positions) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

func (p *Positions) UnmarshalText(text []byte) error {
	var ok bool
	if *p, ok = parsePositions(string(text)); !ok {
		return ErrDamaged
	}
	return nil
}

func parsePositions(text string) (set Positions, ok bool) {
	var number big.Int
	if len(text) > MaxPositions/4 || !IsHex(text) {
		return set, false
	}
	number.SetString(text, 16)
	for position := range number.BitLen() {
		if number.Bit(position) == 1 {
			set.Add(position)
		}
	}
	return set, true
}

// SetOf returns the positions of some items.
func SetOf[T any](items []T, position func(T) int) (set Positions) {
	for _, item := range items {
		set.Add(position(item))
	}
	return set
}

// PositionsIn returns the set of a list.
func PositionsIn(list []int) Positions {
	return SetOf(list, func(position int) int { return position })
}

// FirstPositions are those of a new pool of n members.
func FirstPositions(n int) (set Positions) {
	for position := range n {
		set.Add(position)
	}
	return set
}
