// Package shards streams segments to and from members. A Writer encodes and sends; readers
// deliver no byte before its checksum holds, and decode around blocks that are bad,
// missing or slow. Memory does not grow with a segment. It knows nothing of versions.
package shards

import (
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"hash"
	"io"
	"math"
	"slices"
	"strings"
	"sync"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// Store moves the shards of one pool. It is safe for concurrent use.
type Store struct {
	*format.Geometry
	pool            *quorum.Pool
	blocks, stripes sync.Pool
	// ahead has a token for each segment that is opened before its turn.
	ahead chan struct{}
}

// New takes the block size from the pool's descriptor.
func New(p *quorum.Pool) *Store {
	s := &Store{Geometry: format.NewGeometry(p.Keyring, p.Code, p.View().Codes[0].BlockSize), pool: p, ahead: make(chan struct{}, allAhead)}
	s.blocks.New = func() any { return new(make([]byte, s.Widest)) }
	s.stripes.New = func() any { return newStripe(p.N, s.Widest) }
	return s
}

// RequireShards returns member.ErrNotFound unless the member has its shard of every segment.
func (s *Store) RequireShards(ctx context.Context, n *quorum.Member, home format.Dir, segments []format.Segment) error {
	if len(segments) == 0 {
		return nil
	}
	lacking, err := s.lackingOn(ctx, n, home, segments)
	if err == nil && slices.Contains(lacking, true) {
		return member.ErrNotFound
	}
	return err
}

// lackingOn says, for each segment of one record, whether the member lacks its
// shard. A shard of the wrong size is lacking.
func (s *Store) lackingOn(ctx context.Context, n *quorum.Member, home format.Dir, segments []format.Segment) ([]bool, error) {
	prefix := n.ShardPath(home, format.Segment{})
	// The narrowest prefix keeps one part from listing all the others of its upload.
	shared := segments[0].ID
	for _, seg := range segments {
		for !strings.HasPrefix(seg.ID, shared) {
			shared = shared[:len(shared)-1]
		}
	}
	all, err := member.ListUpTo(ctx, n.Bucket(), prefix+shared, math.MaxInt)
	sizes := make(map[string]int64, len(all.Entries))
	for _, entry := range all.Entries {
		sizes[entry.Name[len(prefix):]] = entry.Size
	}
	return fn.Map(segments, func(seg format.Segment) bool { return sizes[seg.ID] != s.ShardSize(seg, n.Position) }), err
}

// Locate asks members which of one record's shards they hold. It lingers only
// briefly once enough have answered.
func (s *Store) Locate(ctx context.Context, members []*quorum.Member, home format.Dir, segments []format.Segment, enough int) []format.Positions {
	present := make([]format.Positions, len(segments))
	if len(segments) == 0 {
		return present
	}
	answers := quorum.Everyone(ctx, s.pool, members, enough, s.pool.UnderLoad(s.pool.Options.Patience), func(ctx context.Context, n *quorum.Member) ([]bool, error) {
		return s.lackingOn(ctx, n, home, segments)
	})
	for _, answer := range answers {
		for i, lacking := range answer.Value {
			if answer.Err == nil && !lacking {
				present[i].Add(answer.Member.Position)
			}
		}
	}
	return present
}

// ErrBodyLength is a body shorter or longer than its stated size.
var ErrBodyLength = errors.New("the body does not have its stated size")

// A Body insists that a body has exactly its stated size, since a cut
// upload can look like a clean end.
type Body struct {
	reader     io.Reader
	size, read int64
	digest     hash.Hash
}

// NewBody expects size bytes from reader.
func NewBody(reader io.Reader, size int64) *Body {
	return &Body{reader: reader, size: size, digest: md5.New()}
}

// Fill does not use io.ReadFull, which hides an error that comes with the last bytes.
func (b *Body) Fill(p []byte) error {
	for filled := 0; filled < len(p); {
		n, err := b.reader.Read(p[filled:])
		filled += n
		b.read += int64(n)
		if err == io.EOF && b.read < b.size {
			return fmt.Errorf("%w: it ended after %d of %d bytes", ErrBodyLength, b.read, b.size)
		}
		if err != nil && err != io.EOF {
			return b.failed(err)
		}
	}
	b.digest.Write(p)
	return nil
}

// Finish reads to EOF, which is where a signature or trailer is checked.
func (b *Body) Finish() ([]byte, error) {
	var extra [1]byte
	for {
		switch n, err := b.reader.Read(extra[:]); {
		case n > 0:
			return nil, fmt.Errorf("%w: it is longer than %d bytes", ErrBodyLength, b.size)
		case err == io.EOF:
			return b.digest.Sum(nil), nil
		case err != nil:
			return nil, b.failed(err)
		}
	}
}

func (b *Body) failed(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: it was cut after %d of %d bytes: %w", ErrBodyLength, b.read, b.size, err)
	}
	return fmt.Errorf("reading the body: %w", err)
}
