package blobs

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/shards"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// Open reads some extents, one after another. If there are several they are of pieces, and all but the first start at their blobs' first byte. It fetches
// the first stripe before it returns. A later failure is an error from Read; no byte is delivered before it is verified.
func (b *Blobs) Open(ctx context.Context, set *members.Set, extents ...state.Extent) (io.ReadCloser, error) {
	alike := 1
	for alike < len(extents) && extents[alike].Blob.Layout == extents[0].Blob.Layout {
		alike++
	}
	body, err := b.openAlike(ctx, set, extents[:alike])
	if err != nil || alike == len(extents) {
		return body, err
	}
	return &sequel{body, func() (io.ReadCloser, error) { return b.Open(ctx, set, extents[alike:]...) }}, nil
}

// A sequel reads a body, and then what next opens.
type sequel struct {
	body io.ReadCloser
	next func() (io.ReadCloser, error)
}

func (s *sequel) Read(p []byte) (int, error) {
	count, err := s.body.Read(p)
	// A body of shards gives its end with no bytes.
	if s.next == nil || err != io.EOF { //nolint:errorlint // an error that wraps it is a failure
		return count, err
	}
	following, err := s.next()
	if err != nil {
		return 0, err
	}
	_ = s.body.Close() // it was only read
	if rest, ok := following.(*sequel); ok {
		*s = *rest
	} else {
		*s = sequel{body: following}
	}
	return s.Read(p)
}

func (s *sequel) Close() error { return s.body.Close() }

// openAlike is Open for extents of one layout.
func (b *Blobs) openAlike(ctx context.Context, set *members.Set, extents []state.Extent) (io.ReadCloser, error) {
	layout, err := b.Layout(set, extents[0].Blob)
	if err != nil {
		return nil, err
	}
	want := shards.Range{Offset: extents[0].Offset, OnDegraded: b.Options.Observer.DegradedRead}
	for _, e := range extents {
		seg := Segment(e.Blob)
		seg.Trailer = e.Blob.Size - e.Offset - e.Length
		want.Segments = append(want.Segments, seg)
		want.Length += e.Length
	}
	want.OnFailure = func(f shards.Failure) {
		// The member may have been wiped, and a process that only reads checks few of them otherwise.
		b.pool.Probe(set.Members)
		for i, seg := range want.Segments {
			if seg.Path == f.Segment.Path {
				b.report(set.Member(f.Position), extents[i].Blob, f)
			}
		}
	}
	reader, err := layout.OpenRange(ctx, b.Members(set), want)
	if err != nil {
		return nil, err
	}
	return reader, nil
}

// OpenCached is Open for a client, who needs no proof that the members still have the bytes.
func (b *Blobs) OpenCached(ctx context.Context, set *members.Set, e state.Extent) (io.ReadCloser, error) {
	if !b.cache.takes(e) {
		return b.Open(ctx, set, e)
	}
	data := b.cache.get(e)
	if data == nil {
		var err error
		data, err = b.ReadAll(ctx, set, e)
		if err != nil {
			return nil, err
		}
		b.cache.add(e, data)
	}
	return io.NopCloser(bytes.NewReader(data)), nil
}

// ReadAll is for an extent that is small.
func (b *Blobs) ReadAll(ctx context.Context, set *members.Set, e state.Extent) ([]byte, error) {
	body, err := b.Open(ctx, set, e)
	if err != nil {
		return nil, err
	}
	data := make([]byte, e.Length)
	_, err = io.ReadFull(body, data)
	return data, errors.Join(err, body.Close())
}

// report tells repair of a shard that a member has denied having, or has served wrong.
func (b *Blobs) report(m *members.Member, ref state.BlobRef, f shards.Failure) {
	if b.Options.ReadOnly || !fault.IsAnswer(f.Err) || f.Member.Health().Contents != shards.Complete {
		return
	}
	finding := state.Assess{ID: ref.ID}
	if errors.Is(f.Err, member.ErrNotFound) {
		finding.Lacking.Add(f.Position)
	} else {
		finding.Damaged.Add(f.Position)
	}
	b.reports.addIfNew(m, finding, func() { b.Options.Observer.Damage(f.Position) })
}
