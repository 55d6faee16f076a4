package gfmath

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"
)

// symbolsOf reads a buffer as docs/internals/symbols.md says, one digit at a time and with
// none of the code under test.
func symbolsOf(f *Field, buffer []byte, blockLen int, plain bool) []int {
	at := func(i int) int {
		if i < len(buffer) {
			return int(buffer[i])
		}
		return 0
	}
	if f.p == 2 {
		return binarySymbols(f.m, blockLen, at)
	}
	w := f.word()
	size, words := w.codedSize, ceilDiv(blockLen, w.plainSize)
	if plain {
		size = w.plainSize
	}
	limit := int64(1) << 16
	if f.p > 127 {
		limit = 1 << 32
	}
	var symbols []int
	for i := range words {
		first := i / 64 * 64
		bytes := make([]int, size)
		for j := range bytes {
			bytes[j] = at(first*size + j*min(64, words-first) + i%64)
		}
		var digits []int
		if plain {
			digits = runSteps(stepsOf(256, f.p, size, w.digits, limit), bytes, 256, f.p, true)
		} else {
			steps := stepsOf(f.p, 256, w.digits, size, limit)
			slices.Reverse(steps)
			slices.Reverse(bytes)
			digits = runSteps(steps, bytes, 256, f.p, false)
			slices.Reverse(digits)
		}
		count := len(digits) / f.m
		for j := range count {
			symbol := 0
			for plane := range f.m {
				symbol += digits[plane*count+j] * power(f.p, plane)
			}
			symbols = append(symbols, symbol)
		}
	}
	return symbols
}

func binarySymbols(m, blockLen int, at func(int) int) []int {
	planes := 1
	for 8*planes%m != 0 {
		planes++
	}
	planeLen := ceilDiv(blockLen, planes)
	symbols := make([]int, planeLen*planes*8/m)
	for bit := range planeLen * planes * 8 {
		column, plane := bit/(8*planes), bit/8%planes
		symbols[bit/m] |= at(plane*planeLen+column) >> (bit % 8) & 1 << (bit % m)
	}
	return symbols
}

// stepsOf says of each step whether it takes a digit.
func stepsOf(from, to, taken, given int, limit int64) []bool {
	var steps []bool
	for bound, left := int64(1), taken; len(steps) < taken+given; {
		takes := left > 0 && bound*int64(from) <= limit
		if steps = append(steps, takes); takes {
			bound, left = bound*int64(from), left-1
		} else {
			bound = (bound + int64(to) - 1) / int64(to)
		}
	}
	return steps
}

func runSteps(steps []bool, in []int, from, to int, take bool) (out []int) {
	var x int64
	for _, step := range steps {
		if step == take {
			x, in = x*int64(from)+int64(in[0]), in[1:]
		} else {
			x, out = x/int64(to), append(out, int(x%int64(to)))
		}
	}
	return out
}

// Word sizes are part of the stored format, and bound the overhead of odd fields.
func TestWordSizes(t *testing.T) {
	all, worst := sha256.New(), 0.0
	for _, q := range orders(func(p, _ int) bool { return p > 2 }) {
		p, m, _ := PrimePower(q)
		w := chooseWord(p, m)
		fmt.Fprintln(all, q, w.plainSize, w.digits, w.codedSize)
		worst = max(worst, float64(w.codedSize)/float64(w.plainSize))
	}
	if got := fmt.Sprintf("%x", all.Sum(nil)[:8]); got != "01e3ec2c38068bfe" || worst > 1.025 {
		t.Errorf("the word sizes hash to %s, and grow by up to %f", got, worst)
	}
	for q, want := range map[int][3]int{
		17: {40, 79, 41}, 27: {40, 204, 41}, 49: {40, 116, 41}, 257: {40, 40, 41}, 65521: {41, 21, 42},
	} {
		if w := mustField(t, q).word(); [3]int{w.plainSize, w.digits, w.codedSize} != want {
			t.Errorf("GF(%d) has words of %d bytes, %d digits and %d bytes, want %v", q, w.plainSize, w.digits, w.codedSize, want)
		}
	}
}

func TestBlockSizeNeedsNoPadding(t *testing.T) {
	for _, q := range testFields {
		f := mustField(t, q)
		plain, coded := f.unit()
		for _, limit := range []int{200, 8 << 10, 10_000, 64 << 10} {
			size := f.BlockSize(limit)
			if size > limit || size <= limit/2 || f.CodedSize(size)*plain != size*coded || f.p == 2 && plain != coded {
				t.Errorf("GF(%d): limit %d gives blocks of %d, coded in %d", q, limit, size, f.CodedSize(size))
			}
		}
	}
}
