package remains

import (
	"cmp"
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

const byLabel = "only its blob's label names it, so it may have been deleted, overwritten or never completed, and its attributes are lost"

// A piece is one item of a label, and where its bytes are.
type piece struct {
	blobs.Item
	extent state.Extent
}

// visitLabelled visits the wanted keys that blobs were written for, and returns how many blobs there are.
// Their labels are in no order, so all must be in memory.
func (s *salvage) visitLabelled(ctx context.Context, wanted func(state.Key) bool) (int, error) {
	var mu sync.Mutex
	pieces := map[state.Key][]piece{}
	refs := s.listBlobs(ctx)
	err := fn.Each(ctx, refs, func(ctx context.Context, ref *state.BlobRef) error {
		label, err := s.Blobs.ReadLabel(ctx, s.Pool.Newest(), *ref)
		mu.Lock()
		defer mu.Unlock()
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err == nil && label[0].Key == (state.Key{}) {
			err = errors.New("it is the copy of an imported one")
		}
		if err != nil {
			return s.visit(failure("/"+ref.Path(), fmt.Errorf("what this blob was written for is not known: %w", err)))
		}
		addPieces(pieces, *ref, label)
		return nil
	})
	for _, k := range slices.SortedFunc(maps.Keys(pieces), compare) {
		if err == nil && wanted(k) {
			err = s.visit(s.assemble(k, pieces[k]))
		}
	}
	return len(refs), err
}

func addPieces(pieces map[state.Key][]piece, ref state.BlobRef, label blobs.Label) {
	var offset int64
	for _, item := range label {
		k := item.Key.At(0)
		pieces[k] = append(pieces[k], piece{item, state.Extent{Blob: ref, Offset: offset, Length: item.Size}})
		offset += item.Size
	}
}

// overwritten returns a key's pieces among the blobs that a version sent to the trash, or was moved from. A collection keeps those while that is lost.
func (s *salvage) overwritten(ctx context.Context, in state.State, k state.Key, by *state.Object) []piece {
	pieces := map[state.Key][]piece{}
	for row, err := range in.Trash().All(ctx) {
		if err != nil || row.Blob == nil {
			continue
		}
		if row.Successor == by.Sequence || by.Extent != nil && slices.Contains(row.MovedTo, by.Extent.Blob.ID) {
			label, _ := s.Blobs.ReadLabel(ctx, s.Pool.Newest(), *row.Blob) // one that cannot be read names nothing
			addPieces(pieces, *row.Blob, label)
		}
	}
	return pieces[k]
}

func (s *salvage) listBlobs(ctx context.Context) []state.BlobRef {
	var mu sync.Mutex
	found := map[state.BlobRef]bool{}
	// One that fails is reported as out of reach.
	members.Tell(ctx, s.inReach(), func(ctx context.Context, m *members.Member) error {
		return member.EachPage(ctx, m.Bucket(), m.Root()+files.BlobsDir, func(page member.Page) (bool, error) {
			mu.Lock()
			defer mu.Unlock()
			for _, listed := range page.Entries {
				if ref, ok := state.ParseBlob(strings.TrimPrefix(listed.Name, m.Root())); ok {
					found[ref] = true
				}
			}
			return true, nil
		})
	})
	return slices.Collect(maps.Keys(found))
}

// A body is all the bytes of one PUT, which may be a part's.
type body struct {
	upload string
	state.Part
}

// assemble makes a key's versions of its pieces. An upload is taken to have been completed with the last write of each part.
func (s *salvage) assemble(k state.Key, pieces []piece) Remains {
	var versions []*Object
	uploads := map[string]map[int]state.Part{}
	for _, b := range bodiesOf(pieces) {
		if b.upload == "" {
			versions = append(versions, s.object(k, &state.Object{Size: b.Size, ETag: b.ETag, Modified: b.Modified}, []state.Part{b.Part}))
			continue
		}
		if uploads[b.upload] == nil {
			uploads[b.upload] = map[int]state.Part{}
		}
		uploads[b.upload][b.Number] = b.Part
	}
	for _, byNumber := range uploads {
		parts := slices.SortedFunc(maps.Values(byNumber), func(a, b state.Part) int { return a.Number - b.Number })
		versions = append(versions, s.object(k, completion(parts), parts))
	}
	if len(versions) == 0 {
		return failure(k.String(), fmt.Errorf("only some of its blobs are left; %s", byLabel))
	}
	// Of two with one time, the later has seen more of the log.
	slices.Reverse(versions)
	slices.SortStableFunc(versions, func(a, b *Object) int { return b.Modified.Compare(a.Modified) })
	return Remains{Name: k.String(), Doubt: byLabel, extent: &versions[0].extents[0], Versions: func(yield func(*Object, error) bool) {
		for _, o := range versions {
			if !yield(o, nil) {
				return
			}
		}
	}}
}

// bodiesOf returns those that are whole, oldest first.
func bodiesOf(pieces []piece) (whole []body) {
	slices.SortFunc(pieces, func(a, b piece) int {
		return cmp.Or(cmp.Compare(a.Time, b.Time), cmp.Compare(a.Upload, b.Upload), a.Part-b.Part, cmp.Compare(a.Total, b.Total),
			cmp.Compare(a.Start, b.Start), cmp.Compare(a.extent.Blob.ID.Index(), b.extent.Blob.ID.Index()))
	})
	// A piece that was recoded has its label twice.
	pieces = slices.CompactFunc(pieces, func(a, b piece) bool { return a.Total > 0 && a.Item == b.Item })
	var b body
	for _, p := range pieces {
		if p.Start == 0 {
			b = body{p.Upload, state.Part{Number: p.Part, Modified: p.Time}}
		}
		if p.Start != b.Size || p.Time != b.Modified || p.Part != b.Number || p.Upload != b.upload {
			continue
		}
		b.Size += p.Size
		b.Extents = append(b.Extents, p.extent)
		if b.Size == cmp.Or(p.Total, p.Size) {
			b.ETag = hex.EncodeToString(p.MD5[:])
			whole = append(whole, b)
		}
	}
	return whole
}

func completion(parts []state.Part) *state.Object {
	row, digest := &state.Object{PartCount: len(parts)}, md5.New()
	for _, part := range parts {
		sum, _ := hex.DecodeString(part.ETag) // a bad one gives an ETag that no row has
		digest.Write(sum)
		row.Size += part.Size
		row.Modified = max(row.Modified, part.Modified)
	}
	row.ETag = fmt.Sprintf("%x-%d", digest.Sum(nil), len(parts))
	return row
}
