package coder

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/lrcpool/lrcpool/gfmath"
)

// Code is a systematic [n, k, d] code. A stripe is k data blocks of one length,
// held as n shards. A Code is safe for concurrent use.
type Code struct {
	spec   Spec
	field  *gfmath.Field
	kernel gfmath.Kernel
	d      int
	// positions has the number of each of the spec's. The other lists go by those numbers.
	positions []int
	groups    [][]int
	data      []int
	isData    []bool
	// columns[position] makes that position's symbol from the k data symbols.
	columns [][]int

	encoder    func() (*Recovery, error)
	recoveries recoveryCache
}

// New returns the code of a spec. It makes no choices, and checks everything, so
// the spec may come from anywhere.
func New(spec Spec) (*Code, error) {
	f, err := spec.check()
	if err != nil {
		return nil, fmt.Errorf("invalid code: %w", err)
	}
	c := &Code{
		spec: spec.clone(), field: f, kernel: gfmath.Kernels()[0],
		d: spec.Params().Distance(), positions: upTo(spec.N), isData: make([]bool, spec.N),
	}
	c.columns = spec.columns(f)
	for position, multiplier := range spec.Multipliers {
		for i, element := range c.columns[position] {
			c.columns[position][i] = f.Mul(multiplier, element)
		}
	}
	data := gfmath.NewSpan(f)
	for _, position := range spec.DataPositions {
		if !data.Add(c.columns[position]) {
			return nil, errors.New("invalid code: dataPositions is not an information set")
		}
		c.isData[position] = true
	}
	for position, column := range c.columns {
		coefficients, _ := data.Express(column) // k independent columns span them all
		c.columns[position] = slices.Clone(coefficients)
	}
	c.arrange()
	return c, nil
}

// arrange works out what follows from the positions' numbers.
func (c *Code) arrange() {
	c.data = c.numbered(c.spec.DataPositions)
	for _, group := range c.spec.Params().Groups() {
		c.groups = append(c.groups, c.numbered(group))
	}
	parity := slices.DeleteFunc(c.Positions(), func(position int) bool { return c.isData[position] })
	c.encoder = sync.OnceValues(func() (*Recovery, error) { return c.newRecovery(parity, c.data) })
}

// Spec returns the spec that the code was made from.
func (c *Code) Spec() Spec { return c.spec.clone() }

// N returns the number of positions.
func (c *Code) N() int { return c.spec.N }

// K returns the number of data blocks in a stripe.
func (c *Code) K() int { return c.spec.K }

// D returns the minimum distance: any d−1 losses are survived, and some d are not.
func (c *Code) D() int { return c.d }

// Kernel returns the vector routines in use, the fastest that the processor has.
func (c *Code) Kernel() gfmath.Kernel { return c.kernel }

// Groups returns the positions of each local repair group. They are in the order
// of Positions, with the short group first.
func (c *Code) Groups() (groups [][]int) {
	for _, group := range c.groups {
		groups = append(groups, slices.Clone(group))
	}
	return groups
}

// DataPositions returns, for each data block of a stripe, the position that
// holds it as plain bytes.
func (c *Code) DataPositions() []int { return slices.Clone(c.data) }

// Generator returns the k×n generator matrix as the paper writes it, which is not
// systematic. Shards, each divided by its multiplier, are words of the code that it spans.
func (c *Code) Generator() [][]int {
	rows := make([][]int, c.K())
	for _, column := range c.spec.columns(c.field) {
		for i, element := range column {
			rows[i] = append(rows[i], element)
		}
	}
	return rows
}

// FibreCounts returns the paper's N_g: element i is how many values g takes at
// exactly i points. The last element is G(g).
func (c *Code) FibreCounts() []int { return newFibres(c.field, c.spec.G).counts() }

// BlockSize returns the largest length of a data block, up to limit, that wastes
// neither padding nor part of a vector. Other lengths work too.
func (c *Code) BlockSize(limit int) int { return c.field.BlockSize(limit) }

// ShardSize returns how many bytes a position holds when each data block has
// blockLen. That is blockLen at a data position, and in GF(256) at every one.
func (c *Code) ShardSize(position, blockLen int) int {
	if c.isData[position] {
		return blockLen
	}
	return c.field.CodedSize(blockLen)
}

// Encode fills the parity shards from the data shards. It takes n buffers of
// exactly ShardSize bytes, and touches nothing beyond their lengths.
func (c *Code) Encode(shards [][]byte) error {
	if len(shards) != c.Span() {
		return fmt.Errorf("got %d shards, want n = %d", len(shards), c.Span())
	}
	encoder, err := c.encoder()
	if err != nil {
		return err
	}
	return encoder.Apply(shards, len(shards[c.data[0]]))
}

// Recoverable reports whether the available positions determine all the data,
// that is, have rank k. Repeats and numbers that are no position count for nothing.
func (c *Code) Recoverable(available []int) bool {
	var has [MaxLength]bool
	count := 0
	for _, position := range available {
		if c.has(position) && !has[position] {
			has[position] = true
			count++
		}
	}
	if count > c.N()-c.D() || count < c.K() {
		return count >= c.K()
	}
	// The parities that are left must determine the data blocks that are not.
	// For short codes both slices stay on the stack.
	lost, matrix := make([]int, 0, 16), make([]int, 0, 256)
	for block, position := range c.data {
		if !has[position] {
			lost = append(lost, block)
		}
	}
	matrix = slices.Grow(matrix, (count-c.K()+len(lost))*len(lost))
	for position, column := range c.columns {
		if has[position] && !c.isData[position] {
			for _, block := range lost {
				matrix = append(matrix, column[block])
			}
		}
	}
	return gfmath.FullColumnRank(c.field, matrix, len(lost))
}
