package format

import (
	"encoding/binary"
	"fmt"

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

// A Segment is a run of bytes that are coded together, and stored as one shard on each member.
type Segment struct {
	ID   string `cbor:"1,keyasint"`
	Size int64  `cbor:"2,keyasint"`
}

// A Dir is the directory that formats 1 and 2 gave a segment's shards.
type Dir string

// Geometry lays a segment out in stripes. A stripe is k data blocks and their
// parities; a shard is one position's blocks, each followed by its checksum.
// The last stripe has shorter blocks, padded with zeros to equal length.
type Geometry struct {
	Code      *coder.Code
	blockSize int
	// Contiguous gives each data position one k-th of the segment in one piece, so that a small range is on one
	// member. Otherwise the bytes fill one stripe after another, and can be coded as they arrive.
	Contiguous bool
	// SumSize is the length of the checksum or tag after each block.
	SumSize int
	// data has the position of each data block of a stripe.
	data []int
	// Positions are all the code's.
	Positions []int
	// strides has, by position, the bytes from one block of a shard to the next.
	strides []int
	Widest  int
}

func ChooseBlockSize(code *coder.Code) int {
	return code.BlockSize(max(minBlockSize, min(maxBlockSize, stripeBudget/code.N())))
}

func NewGeometry(k Keyring, code *coder.Code, blockSize int) *Geometry {
	g := &Geometry{Code: code, blockSize: blockSize, SumSize: blockSumSize, data: code.DataPositions(), Positions: code.Positions(), strides: make([]int, code.Span())}
	if k.Encrypted() {
		g.SumSize = tagSize
	}
	for _, position := range g.Positions {
		g.strides[position] = code.ShardSize(position, blockSize) + g.SumSize
		g.Widest = max(g.Widest, g.strides[position])
	}
	return g
}

// StripeSize is the data in a full stripe.
func (g *Geometry) StripeSize() int64 { return int64(g.blockSize) * int64(len(g.data)) }

func (g *Geometry) StripeCount(s Segment) int { return int((s.Size-1)/g.StripeSize()) + 1 }

// dataSize is the data in one stripe of s.
func (g *Geometry) dataSize(s Segment, stripe int) int {
	return int(min(g.StripeSize(), s.Size-int64(stripe)*g.StripeSize()))
}

// BlockLength is the length of each data block in one stripe of s.
func (g *Geometry) BlockLength(s Segment, stripe int) int {
	return (g.dataSize(s, stripe)-1)/len(g.data) + 1
}

// share is the data of each position, with its padding.
func (g *Geometry) share(s Segment) int64 { return (s.Size-1)/int64(len(g.data)) + 1 }

// blockStart is the offset in s of a stripe's i-th data block.
func (g *Geometry) blockStart(s Segment, stripe, i int) int64 {
	if g.Contiguous {
		return int64(i)*g.share(s) + int64(stripe)*int64(g.blockSize)
	}
	return int64(stripe)*g.StripeSize() + int64(i)*int64(g.BlockLength(s, stripe))
}

// Locate returns the stripe that has a byte of s. The bytes from there to end are in that stripe and the next ones, in order.
func (g *Geometry) Locate(s Segment, offset int64) (stripe int, end int64) {
	if !g.Contiguous {
		return int(offset / g.StripeSize()), s.Size
	}
	within := offset % g.share(s)
	return int(within / int64(g.blockSize)), min(s.Size, offset-within+g.share(s))
}

// BlockRange is where blocks first to last of a shard are, with checksums.
func (g *Geometry) BlockRange(s Segment, position, first, last int) (offset, length int64) {
	stride := int64(g.strides[position])
	final := g.Code.ShardSize(position, g.BlockLength(s, last)) + g.SumSize
	return int64(first) * stride, int64(last-first)*stride + int64(final)
}

func (g *Geometry) ShardSize(s Segment, position int) int64 {
	_, length := g.BlockRange(s, position, 0, g.StripeCount(s)-1)
	return length
}

// A BlockSealer turns the blocks of one shard into what is stored, and back. Both work in place.
// It is not safe for concurrent use.
type BlockSealer interface {
	// Seal makes the block SumSize bytes longer.
	Seal(block []byte, stripe int) []byte
	// Open fails with ErrDamaged unless the block was sealed for this very place.
	Open(sealed []byte, stripe int) ([]byte, error)
}

// NewBlockSealer is for one position's shard of a segment, in the directory home.
func NewBlockSealer(k Keyring, home Dir, s Segment, position int) BlockSealer {
	if k.Encrypted() {
		return k.keys.newBlockCipher(home, s, position)
	}
	return blockSummer(xxh3.HashString(fmt.Sprintf("%s/%s/%d/%d", k.Pool, s.ID, s.Size, position)))
}

// A blockSummer checksums the blocks of one shard. Its seed binds them to the
// pool, the segment and the position, and each block to its stripe.
type blockSummer uint64

func (b blockSummer) sum(block []byte, stripe int) uint64 {
	return xxh3.HashSeed(block, uint64(b)+uint64(stripe))
}

func (b blockSummer) Seal(block []byte, stripe int) []byte {
	return binary.BigEndian.AppendUint64(block, b.sum(block, stripe))
}

func (b blockSummer) Open(sealed []byte, stripe int) ([]byte, error) {
	end := len(sealed) - blockSumSize
	if end < 0 || binary.BigEndian.Uint64(sealed[end:]) != b.sum(sealed[:end], stripe) {
		return nil, fmt.Errorf("%w shard: wrong checksum in block %d", ErrDamaged, stripe)
	}
	return sealed[:end], nil
}

// EncodeStripe makes one stripe's blocks, by position, of the data that fill gives. They have no checksums yet.
func (g *Geometry) EncodeStripe(blocks [][]byte, fill func(p []byte, offset int64) error, seg Segment, index int) error {
	length := g.BlockLength(seg, index)
	for _, position := range g.Positions {
		blocks[position] = blocks[position][:g.Code.ShardSize(position, length)]
	}
	for i, position := range g.data {
		start := min(seg.Size, g.blockStart(seg, index, i))
		filled := min(seg.Size-start, int64(length))
		if err := fill(blocks[position][:filled], start); err != nil {
			return err
		}
		clear(blocks[position][filled:])
	}
	return g.Code.Encode(blocks)
}

// A span is part of one data block.
type span struct{ Position, From, To int }

// Spans returns the part of one stripe that lies within bytes from to end of the segment.
func (g *Geometry) Spans(seg Segment, index int, from, end int64) (spans []span, wanted Positions) {
	length := int64(g.BlockLength(seg, index))
	for i, position := range g.data {
		blockStart := g.blockStart(seg, index, i)
		if low, high := max(from, blockStart), min(end, blockStart+length); low < high {
			spans = append(spans, span{position, int(low - blockStart), int(high - blockStart)})
			wanted.Add(position)
		}
	}
	return spans, wanted
}

// GroupsOf returns every position that shares a group with one in set.
func (g *Geometry) GroupsOf(set Positions) (groups Positions) {
	for _, positions := range g.Code.Groups() {
		if group := PositionsIn(positions); !group.And(set).Empty() {
			groups = groups.Or(group)
		}
	}
	return groups
}
