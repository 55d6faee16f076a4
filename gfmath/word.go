package gfmath

import "slices"

// This file fixes how an odd field reads bytes, which is part of the stored
// format: see docs/internals/symbols.md.

const (
	byteRadix = 256
	// lanes is how many words are interleaved in a frame, and converted together.
	lanes = 64
	// maxWordSize bounds a word's plain bytes, so that a frame is at most 8 KiB.
	maxWordSize = 128
	// maxNarrowPrime is the last prime whose digits fit a signed byte and are
	// converted with 16 bits of state. Larger ones take two bytes and 32 bits.
	maxNarrowPrime = 127
)

// word is the unit of an odd field. Its plainSize bytes become some digits in
// base p, a whole number of symbols, and any such digits fit codedSize bytes.
type word struct {
	plainSize, digits, codedSize int
	digitSize                    int // bytes of a digit in memory

	readPlain, writePlain, readCoded, writeCoded conversion
}

// chooseWord returns the shortest word that grows by at most 1/40, or failing
// that the one that grows least.
func chooseWord(p, m int) *word {
	digitSize, limit := 1, int64(1)<<16
	if p > maxNarrowPrime {
		digitSize, limit = 2, 1<<32
	}
	var best *word
	for size := 1; size <= maxWordSize; size++ {
		w := &word{plainSize: size, digitSize: digitSize}
		w.readPlain, w.digits = newConversion(byteRadix, p, size, m, limit)
		w.writeCoded, w.codedSize = newConversion(p, byteRadix, w.digits, 1, limit)
		if best == nil || w.codedSize*best.plainSize < best.codedSize*size {
			best = w
		}
		if 40*w.codedSize <= 41*size {
			break
		}
	}
	best.writePlain = best.readPlain.inverse(best.plainSize, best.digits)
	best.readCoded = best.writeCoded.inverse(best.digits, best.codedSize)
	return best
}

// conversion changes the radix of a string of digits through a small state x,
// at first 0. A step either takes a digit, x = x·from + digit, or gives one,
// digit = x mod to and x = ⌊x/to⌋. The order of steps does not depend on the
// digits, so that a vector runs many strings at once, one in each lane. Digit i
// of every string is row i of a buffer.
type conversion struct {
	takes             []bool
	from, to          divisor
	firstIn, firstOut int // the rows to start at
	direction         int // +1 or −1
}

// newConversion plans for count digits, and returns how many it gives, a
// multiple of the given number. It takes a digit whenever x is sure to stay
// below the limit, and ends when x is sure to be 0.
func newConversion(from, to, count, multiple int, limit int64) (conversion, int) {
	c := conversion{from: newDivisor(from), to: newDivisor(to), direction: 1}
	given := 0
	for bound := int64(1); count > 0 || bound > 1 || given%multiple != 0; { // x < bound
		takes := count > 0 && bound*int64(from) <= limit
		c.takes = append(c.takes, takes)
		if takes {
			bound *= int64(from)
			count--
		} else {
			bound = (bound + int64(to) - 1) / int64(to)
			given++
		}
	}
	return c, given
}

// inverse undoes the steps from last to first.
func (c *conversion) inverse(taken, given int) conversion {
	inverse := conversion{from: c.to, to: c.from, firstIn: given - 1, firstOut: taken - 1, direction: -1}
	for _, takes := range slices.Backward(c.takes) {
		inverse.takes = append(inverse.takes, !takes)
	}
	return inverse
}
