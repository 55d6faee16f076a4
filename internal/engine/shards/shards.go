// Package shards streams segments to and from members. A Writer encodes and sends; a Reader
// delivers no byte before its checksum holds, and decodes around blocks that are bad,
// missing or slow. Memory does not grow with a segment.
//
// It knows nothing of objects, and keeps no list of members: each call is given them.
package shards

import (
	"bufio"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/format"
)

// Config is what a Layout is made of.
type Config struct {
	// Code, BlockSize, Contiguous and Keyring decide the stored bytes.
	Code       *coder.Code
	BlockSize  int
	Contiguous bool
	Keyring    format.Keyring
	// WriteQuorum members must store their shards for a write to succeed.
	WriteQuorum int
	// BufferedSize is the most data in a segment whose shards are sent from memory, and so can simply be sent again.
	BufferedSize int64
	Pacer        Pacer
}

// A Pacer says how long to wait for members just now. Its methods are called
// often and concurrently, and must not block.
type Pacer interface {
	// HedgeDelay is how long a member may lag behind the others before a read decodes around it.
	HedgeDelay() time.Duration
	// Patience is how long a write waits for a member that it can do without. It should grow
	// with the members' latency: when all are busy, any one stream may pause for many times that.
	Patience() time.Duration
	// Stalled is called again and again while a write waits for such a member. A write gives
	// up sooner on one that is marked down, so this is the time to check whether it still is.
	Stalled()
}

// A Layout moves the segments of one code, block size and keyring. A pool may have several.
// It owns buffers, so keep it for as long as it is in use. It is safe for concurrent use.
type Layout struct {
	config                   Config
	geometry                 *format.Geometry
	blocks, stripes, readers sync.Pool
	// batch multiplies the blocks that a stream has in memory.
	batch int
	// ahead has a token for each run that is opened before its turn.
	ahead chan struct{}
}

// contiguousBatch keeps the small blocks of such a layout from costing a system call and a wake-up each.
const contiguousBatch = 16

// NewLayout does no I/O.
func NewLayout(config Config) *Layout {
	geometry := format.NewGeometry(config.Keyring, config.Code, config.BlockSize)
	geometry.Contiguous = config.Contiguous
	l := &Layout{config: config, geometry: geometry, batch: 1, ahead: make(chan struct{}, allAhead)}
	if config.Contiguous {
		l.batch = contiguousBatch
	}
	l.blocks.New = func() any { return new(make([]byte, geometry.Widest)) }
	l.readers.New = func() any { return bufio.NewReaderSize(nil, l.batch*geometry.Widest) }
	l.stripes.New = func() any { return newStripe(geometry) }
	return l
}

// Geometry has the code, the size of a stripe and the groups.
func (l *Layout) Geometry() *format.Geometry { return l.geometry }

// ShardSize is the size of the file that holds one position's shard.
func (l *Layout) ShardSize(seg Segment, position int) int64 {
	return l.geometry.ShardSize(seg.shape(), position)
}

func (l *Layout) stripeCount(seg Segment) int { return l.geometry.StripeCount(seg.shape()) }

func (l *Layout) newBlock() *[]byte {
	buffer, _ := l.blocks.Get().(*[]byte)
	return buffer
}

// A Segment is a run of bytes, stored as one shard on each member.
type Segment struct {
	// Path is the name of each shard beneath its member's Root. It must never be used for other
	// bytes: an encrypted shard's key is derived from its binding, and its nonces are fixed.
	Path string
	// Size is that of the data, and is at least 1.
	Size int64
	// Trailer is how many of its last bytes a Range passes over.
	Trailer int64
	// Binding is zero for a segment that is bound to its Path.
	Binding Binding
	// Lacking are the positions that are known to lack their shards. They are read last.
	Lacking format.Positions
}

// A Binding is the name that goes into a segment's checksums or cipher, along with the pool, the
// size and the position, so that no other file can pass for one of its shards. The segments of
// formats 1 and 2, at shards/DIR/ID, have Binding{Home: "DIR/", ID: "ID"}.
type Binding struct{ Home, ID string }

func (s Segment) readable() int64 { return s.Size - s.Trailer }

// shape has all that the geometry asks of a segment.
func (s Segment) shape() format.Segment { return format.Segment{Size: s.Size} }

func (l *Layout) newSealer(seg Segment, position int) format.BlockSealer {
	binding := seg.Binding
	if binding == (Binding{}) {
		binding.ID = seg.Path
	}
	return format.NewBlockSealer(l.config.Keyring, format.Dir(binding.Home), format.Segment{ID: binding.ID, Size: seg.Size}, position)
}
