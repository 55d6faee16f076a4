package gfmath

import "slices"

// noRow is nil in a program, and the sum of a buffer that is part of none.
const noRow = -1

func (s Step) isSum() bool {
	return len(s.Out) == 1 && slices.Min(s.Matrix[0]) == 1 && slices.Max(s.Matrix[0]) == 1
}

// compileWithSums takes steps that are at most one general step and then plain
// sums of disjoint sets of its buffers, as global and local parities are. The
// sums then cost one XOR of what is in the registers anyway. It reports whether
// the steps have that shape.
func (t *Transform) compileWithSums(steps []Step, slots []int) bool {
	if t.routines.mapAndSum == nil || t.field.p != 2 || t.planes > 1 || len(steps) == 0 || len(steps[0].Out) == 0 {
		return false
	}
	var general Step
	if !steps[0].isSum() {
		general, steps = steps[0], steps[1:]
	}
	// The inputs are put in the order of their sums.
	var in []int
	sumOf := slices.Repeat([]int{noRow}, len(slots))
	for _, sum := range steps {
		if !sum.isSum() {
			return false
		}
		before := len(in)
		for _, buffer := range sum.In {
			isInput := slices.Contains(general.In, buffer) || len(general.In) == 0 && slices.Contains(t.inputs, buffer)
			if sumOf[slots[buffer]] != noRow || !isInput && !slices.Contains(general.Out, buffer) {
				return false
			}
			if sumOf[slots[buffer]] = slots[sum.Out[0]]; isInput {
				in = append(in, buffer)
			}
		}
		if len(in) == before {
			return false
		}
	}
	if len(in) == 0 {
		return false
	}
	for _, buffer := range general.In {
		if !slices.Contains(in, buffer) {
			in = append(in, buffer)
		}
	}
	if t.compileBinary(t.field.withInputs(general, in), slots); len(t.passes) == 0 {
		t.passes = []pass{{in: t.rowsOf(in, slots, 0, 1)}}
	}
	for i := range t.passes {
		t.appendProgram(&t.passes[i], sumOf)
		// Later passes only add their outputs to the sums.
		for _, buffer := range in {
			sumOf[slots[buffer]] = noRow
		}
	}
	return true
}

// appendProgram takes each row's sum. To spare the routine a branch, one that
// is not wanted goes to an output's row, before that output does.
func (t *Transform) appendProgram(p *pass, sumOf []int) {
	p.start = len(t.program)
	for i, row := range p.in {
		t.program = append(t.program, row)
		if sum := sumOf[row]; i == len(p.in)-1 || sumOf[p.in[i+1]] != sum {
			if sum == noRow {
				sum = p.out[0]
			}
			t.program = append(t.program, noRow, sum)
		}
	}
	t.program = append(t.program, noRow)
	for _, row := range p.out {
		sum := sumOf[row]
		if sum == noRow {
			sum = row
		}
		t.program = append(t.program, sum, row)
	}
}

// link puts the rows' addresses in place of their numbers.
func (s *workspace) link(program []int) {
	s.program = s.program[:0]
	for _, row := range program {
		var address *byte
		if row != noRow {
			address = &s.rows[row][0]
		}
		s.program = append(s.program, address)
	}
}

// withInputs returns the same step on in, which has each of its inputs once.
func (f *Field) withInputs(step Step, in []int) Step {
	same := Step{In: in, Out: step.Out}
	for _, row := range step.Matrix {
		moved := make([]int, len(in))
		for i, buffer := range step.In {
			at := slices.Index(in, buffer)
			moved[at] = f.Add(moved[at], row[i])
		}
		same.Matrix = append(same.Matrix, moved)
	}
	return same
}
