package gfmath

import "slices"

// noSum marks an input or output of mapAndSum that writes to no sum.
const noSum = -1

func (s Step) isSum() bool {
	return len(s.Out) == 1 && slices.Min(s.Matrix[0]) == 1 && slices.Max(s.Matrix[0]) == 1
}

// compileWithSums takes steps that are at most one general step and then plain
// sums of disjoint sets of its buffers, as global and local parities are. The
// sums then cost one XOR of what is in the registers anyway. It reports whether
// the steps have that shape.
func (t *Transform) compileWithSums(steps []Step, slots []int) bool {
	if t.routines.mapAndSum == nil || t.field.p != 2 || t.planes > 1 || len(steps) == 0 {
		return false
	}
	var general Step
	if !steps[0].isSum() {
		general, steps = steps[0], steps[1:]
	}
	// The inputs are put in the order of their sums, and ends marks the last of each.
	var in, ends []int
	sumOf := slices.Repeat([]int{noSum}, len(slots))
	for _, sum := range steps {
		if !sum.isSum() {
			return false
		}
		before := len(in)
		for _, buffer := range sum.In {
			isInput := slices.Contains(general.In, buffer) || len(general.In) == 0 && slices.Contains(t.inputs, buffer)
			if sumOf[buffer] != noSum || !isInput && !slices.Contains(general.Out, buffer) {
				return false
			}
			if sumOf[buffer] = slots[sum.Out[0]]; isInput {
				in, ends = append(in, buffer), append(ends, noSum)
			}
		}
		if len(in) == before {
			return false
		}
		ends[len(ends)-1] = slots[sum.Out[0]]
	}
	if len(in) == 0 {
		return false
	}
	for _, buffer := range general.In {
		if !slices.Contains(in, buffer) {
			in, ends = append(in, buffer), append(ends, noSum)
		}
	}

	if t.compileBinary(t.field.withInputs(general, in), slots); len(t.passes) == 0 {
		t.passes = []pass{{in: t.rowsOf(in, slots, 0, 1)}}
	}
	outputs := general.Out
	for i := range t.passes {
		p := &t.passes[i]
		p.sums, ends = ends, slices.Repeat([]int{noSum}, len(in))
		for range p.out {
			p.sums, outputs = append(p.sums, sumOf[outputs[0]]), outputs[1:]
		}
	}
	return true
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
