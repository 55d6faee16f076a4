package coder

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/lrcpool/lrcpool/gfmath"
)

// ErrUnrecoverable means that the available shards do not determine a wanted one.
var ErrUnrecoverable = errors.New("too many shards are lost")

// Recovery rebuilds some positions from others, for any number of stripes. It is
// safe for concurrent use.
type Recovery struct {
	inputs    []int
	transform *gfmath.Transform
}

// Inputs returns the positions that Apply reads, in increasing order.
func (r *Recovery) Inputs() []int { return slices.Clone(r.inputs) }

// Apply fills the wanted shards from the inputs. It takes n entries, of which
// those two kinds must have exactly ShardSize bytes; the others may be nil.
func (r *Recovery) Apply(shards [][]byte, blockLen int) error {
	return r.transform.Apply(shards, blockLen)
}

// Recovery plans how to rebuild the wanted positions from the available ones,
// which are in order of preference. A wanted position is never read.
//
// A group that has r available positions (fewer in the short group) is repaired
// from the first of those alone. Otherwise the plan reads the survivors of the
// wanted groups, and then others until they are enough; it decodes from them only
// what a group needs to finish locally. It succeeds whenever the available
// positions determine the wanted ones, even below rank k, and otherwise the error
// wraps ErrUnrecoverable. Recent plans are kept, so asking again is cheap.
func (c *Code) Recovery(want, available []int) (*Recovery, error) {
	key := make([]byte, 0, 256)
	for _, list := range [...][]int{want, available} {
		for _, position := range list {
			if !c.has(position) {
				return nil, fmt.Errorf("position %d is outside the code's, which are %v", position, c.positions)
			}
			key = binary.AppendUvarint(key, uint64(position)+1)
		}
		key = append(key, 0)
	}
	if r := c.recoveries.get(key); r != nil {
		return r, nil
	}
	r, err := c.newRecovery(want, available)
	if err == nil {
		c.recoveries.put(string(key), r)
	}
	return r, err
}

func (c *Code) newRecovery(want, available []int) (*Recovery, error) {
	want = slices.Compact(slices.Sorted(slices.Values(want)))
	var usable []int
	for _, position := range available {
		if !slices.Contains(want, position) && !slices.Contains(usable, position) {
			usable = append(usable, position)
		}
	}
	var (
		global     []int // what is decoded from other groups' positions too
		local      []gfmath.Step
		readAnyway []int
	)
	for _, group := range c.groups {
		wanted := within(want, group)
		if len(wanted) == 0 {
			continue
		}
		// Any `rank` positions of a group give the rest (Propositions 2 and 3).
		rank := len(group) - c.spec.Delta + 1
		known := within(usable, group)
		known = known[:min(rank, len(known))]
		readAnyway = append(readAnyway, known...)
		missing := min(rank-len(known), len(wanted))
		global = append(global, wanted[:missing]...)
		if missing < len(wanted) {
			step, _ := c.solve(wanted[missing:], slices.Concat(known, wanted[:missing]))
			local = append(local, step)
		}
	}
	steps := local
	if len(global) > 0 {
		step, ok := c.solve(global, slices.Concat(readAnyway, usable))
		if !ok {
			return nil, fmt.Errorf("%w: positions %v do not determine %v", ErrUnrecoverable, usable, want)
		}
		steps = append([]gfmath.Step{step}, local...)
	}
	var inputs []int
	for _, step := range steps {
		inputs = append(inputs, within(step.In, usable)...)
	}
	slices.Sort(inputs)
	transform, err := gfmath.NewTransform(c.field, c.kernel, c.isData, steps)
	if err != nil {
		return nil, err
	}
	return &Recovery{inputs: slices.Compact(inputs), transform: transform}, nil
}

// within returns, in their order, the positions that are in the set.
func within(positions, set []int) []int {
	return slices.DeleteFunc(slices.Clone(positions), func(position int) bool { return !slices.Contains(set, position) })
}

// solve expresses the targets in the earliest candidates that span them.
func (c *Code) solve(targets, candidates []int) (gfmath.Step, bool) {
	span := gfmath.NewSpan(c.field)
	var basis []int
	for _, position := range candidates {
		if span.Rank() < c.K() && span.Add(c.columns[position]) {
			basis = append(basis, position)
		}
	}
	rows := make([][]int, len(targets))
	for j, target := range targets {
		var ok bool
		if rows[j], ok = span.Express(c.columns[target]); !ok {
			return gfmath.Step{}, false
		}
	}
	// An expression in a basis is unique, so what it does not need has only zeros.
	step := gfmath.Step{Out: targets, Matrix: make([][]int, len(targets))}
	for i, position := range basis {
		if slices.ContainsFunc(rows, func(row []int) bool { return row[i] != 0 }) {
			step.In = append(step.In, position)
			for j, row := range rows {
				step.Matrix[j] = append(step.Matrix[j], row[i])
			}
		}
	}
	return step, true
}

// cacheSize bounds the bytes of the plans that a code keeps, the latest aside.
const cacheSize = 4 << 20

// recoveryCache forgets everything when it is full. A pool has few patterns of
// loss at a time, and a plan is quick to make again.
type recoveryCache struct {
	mu    sync.RWMutex
	plans map[string]*Recovery
	size  int
}

func (c *recoveryCache) get(key []byte) *Recovery {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.plans[string(key)]
}

func (c *recoveryCache) put(key string, r *Recovery) {
	c.mu.Lock()
	defer c.mu.Unlock()
	size := len(key) + r.transform.Size()
	if c.plans == nil || c.size+size > cacheSize {
		c.plans, c.size = map[string]*Recovery{}, 0
	}
	c.plans[key] = r
	c.size += size
}
