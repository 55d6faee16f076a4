package register

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// OpenBytes reads a range of a record's bytes, and tells repair of the damage that it meets.
func (rs *Registers) OpenBytes(ctx context.Context, r *format.Record, offset, length int64) (io.ReadCloser, error) {
	if r.Kind == format.KindInline {
		return io.NopCloser(bytes.NewReader(r.Inline[offset : offset+length])), nil
	}
	return rs.Shards.OpenRange(ctx, r.ShardDir(), r.Segments, offset, length, rs.ShardReporter(r))
}

// ShardReporter returns a function that tells repair of a failure to read one of a record's shards, if it shows damage.
func (rs *Registers) ShardReporter(r *format.Record) func(*quorum.Member, format.Segment, error) {
	return func(n *quorum.Member, seg format.Segment, err error) {
		if home := r.ShardDir(); errors.Is(err, format.ErrDamaged) {
			rs.ReportDamage(n, home, r.Head, nil)
		} else if quorum.IsAnswer(err) {
			rs.ReportDamage(n, home, r.Head, func(ctx context.Context) bool {
				return errors.Is(rs.Shards.RequireShards(ctx, n, home, []format.Segment{seg}), member.ErrNotFound)
			})
		}
	}
}
