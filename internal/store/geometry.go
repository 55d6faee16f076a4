package store

import (
	"encoding/binary"
	"fmt"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/lrcpool/lrcpool/coder"
)

const (
	blockSumSize = 8
	maxBlockSize = 64 << 10
	minBlockSize = 8 << 10
	// stripeBudget makes long codes use shorter blocks, to bound memory.
	stripeBudget = 4 << 20
)

// geometry lays a segment out in stripes. A stripe is k data blocks and their
// parities; a shard is one position's blocks, each followed by its checksum.
// The last stripe has shorter blocks, padded with zeros to equal length.
type geometry struct {
	code      *coder.Code
	blockSize int
	// data has the position of each data block of a stripe.
	data []int
	// strides has, by position, the bytes from one block of a shard to the next.
	strides []int
	groupOf []int

	blocks, stripes sync.Pool
}

func chooseBlockSize(code *coder.Code) int {
	return code.BlockSize(max(minBlockSize, min(maxBlockSize, stripeBudget/code.N())))
}

func newGeometry(code *coder.Code, blockSize int) *geometry {
	g := &geometry{code: code, blockSize: blockSize, data: code.DataPositions(), groupOf: make([]int, code.N())}
	widest := 0
	for position := range code.N() {
		g.strides = append(g.strides, code.ShardSize(position, blockSize)+blockSumSize)
		widest = max(widest, g.strides[position])
	}
	for group, positions := range code.Groups() {
		for _, position := range positions {
			g.groupOf[position] = group
		}
	}
	g.blocks.New = func() any {
		buffer := make([]byte, widest)
		return &buffer
	}
	g.stripes.New = func() any { return newStripe(code.N(), widest) }
	return g
}

// stripeSize is the data in a full stripe.
func (g *geometry) stripeSize() int64 { return int64(g.blockSize) * int64(len(g.data)) }

func (g *geometry) stripeCount(s segment) int { return int((s.Size-1)/g.stripeSize()) + 1 }

// dataSize is the data in one stripe of s.
func (g *geometry) dataSize(s segment, stripe int) int {
	return int(min(g.stripeSize(), s.Size-int64(stripe)*g.stripeSize()))
}

// blockLength is the length of each data block in one stripe of s.
func (g *geometry) blockLength(s segment, stripe int) int {
	return (g.dataSize(s, stripe)-1)/len(g.data) + 1
}

// blockRange is where blocks first to last of a shard are, with checksums.
func (g *geometry) blockRange(s segment, position, first, last int) (offset, length int64) {
	stride := int64(g.strides[position])
	final := g.code.ShardSize(position, g.blockLength(s, last)) + blockSumSize
	return int64(first) * stride, int64(last-first)*stride + int64(final)
}

func (g *geometry) shardSize(s segment, position int) int64 {
	_, length := g.blockRange(s, position, 0, g.stripeCount(s)-1)
	return length
}

// A blockSummer checksums the blocks of one shard. Its seed binds them to the
// pool, the segment and the position, and each block to its stripe.
type blockSummer uint64

func newBlockSummer(poolID string, s segment, position int) blockSummer {
	return blockSummer(xxh3.HashString(fmt.Sprintf("%s/%s/%d/%d", poolID, s.ID, s.Size, position)))
}

func (b blockSummer) sum(block []byte, stripe int) uint64 {
	return xxh3.HashSeed(block, uint64(b)+uint64(stripe))
}

// seal appends the block's checksum.
func (b blockSummer) seal(block []byte, stripe int) []byte {
	return binary.BigEndian.AppendUint64(block, b.sum(block, stripe))
}

// open checks a sealed block and returns it without its checksum.
func (b blockSummer) open(sealed []byte, stripe int) ([]byte, error) {
	end := len(sealed) - blockSumSize
	if end < 0 || binary.BigEndian.Uint64(sealed[end:]) != b.sum(sealed[:end], stripe) {
		return nil, fmt.Errorf("%w shard: wrong checksum in block %d", errDamaged, stripe)
	}
	return sealed[:end], nil
}
