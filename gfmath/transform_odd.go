package gfmath

import "slices"

// In GF(pᵐ) with p odd, a buffer is converted a frame at a time to digits in
// base p, and plane i of the digits holds the symbols' coefficients of uⁱ.
// Multiplying by a constant is an m×m matrix over GF(p), so one routine serves
// every field of a characteristic. See docs/internals/symbols.md.

func (t *Transform) compileOdd(step Step, slots []int) {
	f := t.field
	in, out := t.rowsOf(step.In, slots, 0, f.m), t.rowsOf(step.Out, slots, 0, f.m)
	group, maxOutputs := 2, maxSummed
	if t.takesTrits() {
		group, maxOutputs = t.routines.tritGroup, t.routines.maxTritSums
	}
	for len(in)%group != 0 {
		in = append(in, in[0]) // completes the last group, with coefficient 0
	}
	size := batchSize(len(out), maxOutputs)
	for from := 0; from < len(out); from += size {
		p := pass{in: in, out: out[from:min(from+size, len(out))]}
		for j := from; j < from+len(p.out); j++ {
			row, place := make([]int, len(in)), power(f.p, j%f.m)
			for i := range len(step.In) * f.m {
				row[i] = f.Mul(step.Matrix[j/f.m][i/f.m], f.Exp(i%f.m)) / place % f.p
			}
			p.matrix = append(p.matrix, row)
		}
		switch {
		case t.takesTrits():
			if last := len(p.out) - 1; last%2 == 0 {
				// The last output completes its own pair, and is written twice.
				p.out, p.matrix = append(slices.Clip(p.out), p.out[last]), append(p.matrix, p.matrix[last])
			}
			p.tables, p.matrix = tritTables(p.matrix, group), nil
		case f.p <= maxNarrowPrime:
			p.tables, p.matrix = pairTables(p.matrix), nil
		}
		t.passes = append(t.passes, p)
	}
}

func (t *Transform) takesTrits() bool { return t.field.p == 3 && t.routines.sumTrits != nil }

func tritTables(matrix [][]int, group int) []byte {
	size := power(4, group)
	tables := make([]byte, 0, len(matrix[0])/group*len(matrix)/2*size)
	for i := 0; i < len(matrix[0]); i += group {
		for pair := range slices.Chunk(matrix, 2) {
			low, high := tritSums(pair[0][i:i+group]), tritSums(pair[1][i:i+group])
			for index := range size {
				tables = append(tables, low[index]|high[index]<<4)
			}
		}
	}
	return tables
}

// tritSums combines up to three digits modulo 3, at the index that has two bits for each.
func tritSums(coefficients []int) (sums [64]byte) {
	for i, coefficient := range coefficients {
		// One more of digit i adds its coefficient.
		place := 1 << (2 * i)
		for index := place; index < 3*place; index++ {
			sums[index] = (sums[index-place] + byte(coefficient)) % 3
		}
	}
	return sums
}

func pairTables(matrix [][]int) []byte {
	var tables []byte
	for i := 0; i < len(matrix[0]); i += 2 {
		for _, row := range matrix {
			tables = append(tables, byte(row[i]), byte(row[i+1]), byte(row[i]), byte(row[i+1]))
		}
	}
	return slices.Clip(tables)
}

func (t *Transform) applyOdd(s *workspace, buffers [][]byte, blockLen int) {
	w := t.field.word()
	frameSize := w.digits * w.digitSize * lanes
	rowSize := frameSize / t.planes
	digits := s.ownRows(rowSize, w.codedSize*lanes)
	padded := digits[len(s.rows)*rowSize:]
	convert := t.routines.convert
	if w.digitSize == 2 {
		convert = convertWide
	}
	words := ceilDiv(blockLen, w.plainSize)
	for first := 0; first < words; first += lanes {
		width := min(lanes, words-first)
		for slot, i := range t.inputs {
			size, read, _ := w.form(t.plain[i])
			frame := window(buffers[i], first*size, (first+width)*size)
			if len(frame) < size*lanes {
				clear(padded)
				for row := range size {
					copy(padded[row*lanes:], window(frame, row*width, (row+1)*width))
				}
				frame = padded
			}
			convert(digits[slot*frameSize:], frame, read)
		}
		t.sumFrame(s.rows, rowSize, w)
		for slot, i := range t.outputs {
			size, _, write := w.form(t.plain[i])
			frame := window(buffers[i], first*size, (first+width)*size)
			result := digits[(len(t.inputs)+slot)*frameSize:]
			if len(frame) == size*lanes {
				convert(frame, result, write)
				continue
			}
			convert(padded, result, write)
			for row := range size {
				copy(window(frame, row*width, (row+1)*width), padded[row*lanes:])
			}
		}
	}
}

func (t *Transform) sumFrame(rows [][]byte, rowSize int, w *word) {
	p := &w.readPlain.to
	for i := range t.passes {
		switch pass := &t.passes[i]; {
		case t.takesTrits():
			t.routines.sumTrits(pass.tables, rows, pass.in, pass.out, rowSize)
		case w.digitSize == 2:
			sumWideDigits(pass.matrix, rows, pass.in, pass.out, rowSize, p)
		default:
			t.routines.sumDigits(pass.tables, rows, pass.in, pass.out, rowSize, p)
		}
	}
}

// form returns the size of a word in a plain or a coded buffer, and its
// conversions to and from digits.
func (w *word) form(plain bool) (size int, read, write *conversion) {
	if plain {
		return w.plainSize, &w.readPlain, &w.writePlain
	}
	return w.codedSize, &w.readCoded, &w.writeCoded
}
