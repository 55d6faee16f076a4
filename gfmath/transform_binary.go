package gfmath

// In GF(2ᵐ) a buffer is cut into equal planes, and a column of one byte from
// each is a little-endian string of m-bit symbols. Multiplying by a constant is
// GF(2)-linear, so it is a small matrix of byte maps from planes to planes, and
// one routine serves every binary field. See docs/internals/symbols.md.

// cacheBudget is how many bytes of rows the passes share before moving on, so
// that a later pass finds its inputs in the first-level cache.
const cacheBudget = 32 << 10

// fuse makes one step of several where that is faster. GFNI outruns the caches,
// so one pass over the buffers beats several, even with up to twice the products.
func (t *Transform) fuse(steps []Step) []Step {
	products := 0
	for _, step := range steps {
		products += len(step.In) * len(step.Out)
	}
	if t.routines.kernel != GFNI || t.field.p != 2 || t.planes > 1 ||
		len(t.outputs) > t.routines.maxMapped || len(t.inputs)*len(t.outputs) >= 2*products {
		return steps
	}
	// inInputs[buffer] makes that buffer from the inputs alone.
	inInputs := make([][]int, len(t.plain))
	for i, buffer := range t.inputs {
		inInputs[buffer] = make([]int, len(t.inputs))
		inInputs[buffer][i] = 1
	}
	fused := Step{In: t.inputs, Out: t.outputs}
	for _, step := range steps {
		for j, buffer := range step.Out {
			inInputs[buffer] = make([]int, len(t.inputs))
			for i, source := range step.In {
				t.field.addScaled(inInputs[buffer], inInputs[source], step.Matrix[j][i])
			}
			fused.Matrix = append(fused.Matrix, inInputs[buffer])
		}
	}
	return []Step{fused}
}

func (t *Transform) compileBinary(step Step, slots []int) {
	m := t.field.m
	size := batchSize(len(step.Out), t.routines.maxMapped)
	for plane := range t.planes {
		// Only the planes that share a symbol with this one contribute to it.
		firstBit, endBit := 8*plane/m*m, ceilDiv(8*plane+8, m)*m
		first, count := firstBit/8, ceilDiv(endBit, 8)-firstBit/8
		in := t.rowsOf(step.In, slots, first, count)
		for from := 0; from < len(step.Out); from += size {
			to := min(from+size, len(step.Out))
			p := pass{in: in, out: t.rowsOf(step.Out[from:to], slots, plane, 1)}
			for i := range in {
				for _, row := range step.Matrix[from:to] {
					p.tables = t.routines.appendTable(p.tables, t.field.byteMap(row[i/count], first+i%count, plane))
				}
			}
			t.passes = append(t.passes, p)
		}
	}
}

// byteMap returns what plane from adds to plane to when a column is multiplied by c.
func (f *Field) byteMap(c, from, to int) byteMap {
	var images byteMap
	for i := range images {
		bit := 8*from + i
		product := f.Mul(c, 1<<(bit%f.m))
		if shift := bit - bit%f.m - 8*to; shift >= 0 {
			images[i] = byte(product << shift)
		} else {
			images[i] = byte(product >> -shift)
		}
	}
	return images
}

func (t *Transform) applyBinary(s *workspace, buffers [][]byte, blockLen int) {
	planeLen := ceilDiv(blockLen, t.planes)
	// The last plane of a plain buffer may be short. The columns that it has are
	// computed in place, and the others in a padded copy.
	whole := blockLen - (t.planes-1)*planeLen
	if whole >= vectorSize {
		rows := s.rows[:0]
		for _, used := range [...][]int{t.inputs, t.outputs} {
			for _, i := range used {
				for plane := range t.planes {
					rows = append(rows, buffers[i][plane*planeLen:][:whole])
				}
			}
		}
		s.link(t.program)
		t.mapColumns(s, whole)
	} else {
		whole = 0
	}
	for from := whole; from < planeLen; from += vectorSize {
		t.mapPadded(s, buffers, planeLen, from, min(from+vectorSize, planeLen))
	}
}

// mapColumns runs the passes over rows of at least vectorSize bytes.
func (t *Transform) mapColumns(s *workspace, size int) {
	// Assembly cannot be preempted, so even a lone pass stops now and then.
	strip := 64 << 10
	if len(t.passes) > 1 && t.routines.kernel != Portable {
		strip = max(4, cacheBudget/len(s.rows)/vectorSize) * vectorSize
	}
	end := size - size%vectorSize
	for from := 0; from < end; from += strip {
		t.mapStrip(s, from, min(from+strip, end))
	}
	if end < size {
		// Outputs are overwritten, so computing some columns twice does no harm.
		t.mapStrip(s, size-vectorSize, size)
	}
}

func (t *Transform) mapStrip(s *workspace, from, to int) {
	for i := range t.passes {
		if p := &t.passes[i]; t.program != nil {
			t.routines.mapAndSum(p.tables, s.program[p.start:], len(p.out), from, to)
		} else {
			t.routines.mapBytes(p.tables, s.rows, p.in, p.out, from, to)
		}
	}
}

// mapPadded computes up to vectorSize columns in the workspace.
func (t *Transform) mapPadded(s *workspace, buffers [][]byte, planeLen, from, to int) {
	clear(s.ownRows(vectorSize, 0))
	for slot, i := range t.inputs {
		for plane := range t.planes {
			copy(s.rows[slot*t.planes+plane], window(buffers[i], plane*planeLen+from, plane*planeLen+to))
		}
	}
	s.link(t.program)
	t.mapStrip(s, 0, vectorSize)
	for slot, i := range t.outputs {
		for plane := range t.planes {
			copy(window(buffers[i], plane*planeLen+from, plane*planeLen+to), s.rows[(len(t.inputs)+slot)*t.planes+plane])
		}
	}
}
