package gfmath

import (
	"fmt"
	"slices"
	"sync"
)

// Step sets the buffers Out to combinations of the buffers In, symbol by symbol:
// Out[j] = Σ Matrix[j][i]·In[i].
type Step struct {
	In, Out []int
	Matrix  [][]int
}

// Transform is a list of steps compiled for a kernel. It reads two kinds of
// buffer as the same number of symbols: a plain one holds any blockLen bytes,
// and a coded one holds any symbols in CodedSize(blockLen) bytes. A plain buffer
// may be an output only where the result is known to be plain bytes again.
// A Transform is immutable and safe for concurrent use.
type Transform struct {
	field    *Field
	routines *routines
	plain    []bool
	// inputs are the buffers that are only read. Each buffer in use has a slot,
	// inputs first, and its planes are the rows from slot·planes on.
	inputs, outputs []int
	planes          int
	passes          []pass
	// program has the rows, or noRow, of all passes of mapAndSum.
	program []int
}

// pass is one call of a routine: a few rows computed from some others.
type pass struct {
	in, out []int
	start   int // in the program, if there is one
	tables  []byte
	matrix  [][]int // in place of tables, for two-byte digits
}

// NewTransform compiles steps over len(plain) buffers, of which plain tells the
// kind. A step may read what earlier steps wrote; nothing is written twice, or
// after it was read.
func NewTransform(f *Field, kernel Kernel, plain []bool, steps []Step) (*Transform, error) {
	supported := supportedRoutines()
	i := slices.IndexFunc(supported, func(r *routines) bool { return r.kernel == kernel })
	if i < 0 {
		return nil, fmt.Errorf("kernel %q does not run on this processor, which has %v", kernel, Kernels())
	}
	t := &Transform{field: f, routines: supported[i], plain: slices.Clone(plain), planes: f.planes()}
	for i, step := range steps {
		if err := t.admit(step); err != nil {
			return nil, fmt.Errorf("step %d: %w", i, err)
		}
	}
	slots := make([]int, len(plain))
	for slot, buffer := range slices.Concat(t.inputs, t.outputs) {
		slots[buffer] = slot
	}
	if t.compileWithSums(steps, slots) {
		return t, nil
	}
	for _, step := range t.fuse(steps) {
		if f.p == 2 {
			t.compileBinary(step, slots)
		} else {
			t.compileOdd(step, slots)
		}
	}
	return t, nil
}

// admit checks a step, and notes the buffers that it uses.
func (t *Transform) admit(step Step) error {
	if len(step.In) == 0 || len(step.Matrix) != len(step.Out) {
		return fmt.Errorf("has %d inputs, and %d matrix rows for %d outputs", len(step.In), len(step.Matrix), len(step.Out))
	}
	for _, row := range step.Matrix {
		if len(row) != len(step.In) || slices.Min(row) < 0 || slices.Max(row) >= t.field.q {
			return fmt.Errorf("matrix row %v is not %d elements of GF(%d)", row, len(step.In), t.field.q)
		}
	}
	for i, buffer := range slices.Concat(step.In, step.Out) {
		used := slices.Contains(t.inputs, buffer) || slices.Contains(t.outputs, buffer)
		isOutput := i >= len(step.In)
		switch {
		case buffer < 0 || buffer >= len(t.plain):
			return fmt.Errorf("buffer %d is not one of the %d", buffer, len(t.plain))
		case isOutput && used:
			return fmt.Errorf("writes buffer %d, which is already in use", buffer)
		case isOutput:
			t.outputs = append(t.outputs, buffer)
		case !used:
			t.inputs = append(t.inputs, buffer)
		}
	}
	return nil
}

// Size returns roughly how many bytes of memory the transform holds.
func (t *Transform) Size() int {
	size := 256 + 9*len(t.plain) + 8*len(t.program)
	for _, p := range t.passes {
		size += 96 + cap(p.tables) + 8*len(p.in)*(1+len(p.matrix))
	}
	return size
}

// Apply runs the steps. The buffers that they name must have their exact sizes
// and must not overlap; the others are not looked at.
func (t *Transform) Apply(buffers [][]byte, blockLen int) error {
	if len(buffers) != len(t.plain) || blockLen < 0 {
		return fmt.Errorf("got %d buffers and a block length of %d, want %d buffers and no negative length",
			len(buffers), blockLen, len(t.plain))
	}
	codedSize := t.field.CodedSize(blockLen)
	for _, used := range [...][]int{t.inputs, t.outputs} {
		for _, i := range used {
			size := codedSize
			if t.plain[i] {
				size = blockLen
			}
			if len(buffers[i]) != size {
				return fmt.Errorf("buffer %d has %d bytes, want %d for blocks of %d", i, len(buffers[i]), size, blockLen)
			}
		}
	}
	s, ok := workspaces.Get().(*workspace)
	if !ok {
		s = new(workspace)
	}
	s.rows = slices.Grow(s.rows[:0], t.rowCount())[:t.rowCount()]
	if t.field.p == 2 {
		t.applyBinary(s, buffers, blockLen)
	} else {
		t.applyOdd(s, buffers, blockLen)
	}
	// The pool must not keep the caller's buffers alive.
	clear(s.rows)
	clear(s.program)
	workspaces.Put(s)
	return nil
}

func (t *Transform) rowCount() int { return (len(t.inputs) + len(t.outputs)) * t.planes }

// rowsOf lists the rows of the given planes of each buffer.
func (t *Transform) rowsOf(buffers, slots []int, firstPlane, planes int) []int {
	rows := make([]int, 0, len(buffers)*planes)
	for _, buffer := range buffers {
		for plane := range planes {
			rows = append(rows, slots[buffer]*t.planes+firstPlane+plane)
		}
	}
	return rows
}

// batchSize splits count outputs into the fewest even batches of at most limit.
func batchSize(count, limit int) int {
	return max(1, ceilDiv(count, max(1, ceilDiv(count, limit))))
}

// workspace is the memory of one Apply.
type workspace struct {
	rows    [][]byte
	program []*byte
	memory  []byte
}

var workspaces sync.Pool

// ownRows points the rows at the workspace's memory, and returns that memory,
// followed by extra more bytes.
func (s *workspace) ownRows(rowSize, extra int) []byte {
	size := len(s.rows)*rowSize + extra
	s.memory = slices.Grow(s.memory[:0], size)[:size]
	for i := range s.rows {
		s.rows[i] = s.memory[i*rowSize:][:rowSize]
	}
	return s.memory
}

// window returns b[from:to], cut to what b has.
func window(b []byte, from, to int) []byte { return b[min(from, len(b)):min(to, len(b))] }

// planes is how many rows a buffer is cut into: in a binary field the fewest
// bytes that hold whole symbols, and in an odd one the digits of a symbol.
func (f *Field) planes() int {
	if f.p == 2 {
		return f.m / min(f.m&-f.m, 8)
	}
	return f.m
}

// unit returns the sizes of the least plain and coded buffers without padding.
func (f *Field) unit() (plain, coded int) {
	if f.p == 2 {
		return f.planes(), f.planes()
	}
	return f.word().plainSize, f.word().codedSize
}

// CodedSize returns how many bytes hold any symbols as many as those of blockLen
// plain bytes.
func (f *Field) CodedSize(blockLen int) int {
	plain, coded := f.unit()
	return ceilDiv(blockLen, plain) * coded
}

// BlockSize returns the largest block length up to limit that needs no padding
// and, where the limit allows, fills whole vectors. A limit too small for any
// such length is returned as it is.
func (f *Field) BlockSize(limit int) int {
	unit, _ := f.unit()
	switch {
	case unit == 1 || limit < unit:
		return limit
	case limit < unit*lanes:
		return limit - limit%unit
	}
	return limit - limit%(unit*lanes)
}
