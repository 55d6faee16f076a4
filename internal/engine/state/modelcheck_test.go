package state_test

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

func (m *model) check() {
	uses := m.uses()
	for id, b := range m.blobs {
		b.trashed = uses[id] == nil
	}
	totals := state.Totals{Stamp: fn.Must(m.Totals(m.t.Context())).Stamp}
	m.checkObjects(&totals)
	m.checkBlobs(uses, &totals)
	m.checkTrash(&totals)
	m.checkRowCounts(uses)
	counts := state.CodeTotals{Blobs: totals.Blobs, Bytes: totals.BlobBytes, TrashedBytes: totals.TrashedBytes}
	for _, b := range m.blobs {
		counts.Recallable += int64(fn.Indicator(b.trashed && !b.condemned && !b.deleted))
	}
	if counts != (state.CodeTotals{}) {
		totals.ByCode = map[int]state.CodeTotals{0: counts}
	}
	m.expect("the totals", fn.Must(m.Totals(m.t.Context())), totals)
	m.expect("the floor", fn.Must(m.Upkeep(m.t.Context())).Floor, m.floor)
	m.expect("whether there are former members", m.Checkpoint.Former != nil, m.joint)
}

func (m *model) expect(what string, got, want any) {
	expectEqual(m.t, fmt.Sprintf("after entry %d, %s", m.At.Index, what), got, want)
}

func (m *model) composites() map[*composite]bool {
	live := map[*composite]bool{}
	for _, c := range m.uploads {
		live[c] = true
	}
	for _, v := range m.objects {
		if v.parts != nil {
			live[v.parts] = true
		}
	}
	return live
}

// A use is all that names one blob.
type use struct {
	keys           []state.Key
	extents, bytes int64
}

func (m *model) uses() map[files.ID]*use {
	uses := map[files.ID]*use{}
	add := func(id files.ID, length int64, keys ...state.Key) {
		u := cmp.Or(uses[id], new(use))
		uses[id] = &use{append(u.keys, keys...), u.extents + 1, u.bytes + length}
	}
	sharers := map[*composite][]state.Key{}
	for _, c := range m.uploads {
		sharers[c] = []state.Key{c.key}
	}
	for k, v := range m.objects {
		if v.Extent != nil {
			add(v.Extent.Blob.ID, v.Size, k)
		} else if v.parts != nil {
			sharers[v.parts] = append(sharers[v.parts], k)
		} else if v.Inline != nil {
			add(state.InRows, v.Size, k)
		}
	}
	for c := range m.composites() {
		for _, part := range c.parts {
			add(part.Extents[0].Blob.ID, part.Size, sharers[c]...)
		}
	}
	return uses
}

func (m *model) checkObjects(totals *state.Totals) {
	ctx, buckets := m.t.Context(), map[string]state.Contents{}
	for k, v := range m.objects {
		m.expect("an object", m.object(k), &v.Object)
		if v.parts != nil {
			m.checkParts(v.Composite, v.parts)
		}
		buckets[k.Bucket] = state.Contents{Objects: buckets[k.Bucket].Objects + 1, Bytes: buckets[k.Bucket].Bytes + v.Size}
		totals.Objects++
		totals.Bytes += v.Size
		totals.InlineBytes += int64(len(v.Inline))
		totals.Packed += int64(fn.Indicator(v.Extent != nil && v.Extent.Blob.Kind == state.Pack))
	}
	for name, cors := range m.cors {
		m.expect("a bucket", fn.Must(m.Bucket(ctx, name)).Contents, buckets[name])
		m.expect("its rules", fn.Must(m.Document(ctx, name, state.CORS)), cors)
	}
	for u, c := range m.uploads {
		m.checkParts(fn.Must(m.Upload(ctx, u.Key, u.id)).Composite, c)
	}
}

func (m *model) checkParts(id uint64, c *composite) {
	got := map[int]state.Part{}
	for _, part := range all(m.Parts(id, 0).All(m.t.Context())) {
		got[part.Number] = *part
	}
	m.expect("the parts", got, c.parts)
}

func (m *model) checkBlobs(uses map[files.ID]*use, totals *state.Totals) {
	ctx := m.t.Context()
	defective, repackable := map[files.ID]bool{}, map[files.ID]bool{}
	for id, u := range uses {
		slices.SortFunc(u.keys, func(a, b state.Key) int { return cmp.Or(cmp.Compare(a.Bucket, b.Bucket), cmp.Compare(a.Name, b.Name)) })
		m.expect("the holders", all(m.Holders(ctx, id)), u.keys)
		if id == state.InRows {
			continue
		}
		b, got := m.blobs[id], m.blob(id)
		m.expect("a blob", *got, state.Blob{
			BlobRef: b.BlobRef, Payload: b.Payload, Created: got.Created, Holders: u.extents, Live: u.bytes,
			Released: got.Released, MovedTo: got.MovedTo, RecodedFrom: b.recodedFrom, Lacking: b.Lacking, Damaged: b.damaged, Lost: b.lost,
		})
		behind := b.Lacking.Or(b.damaged).List()
		if b.lost || len(behind) > 0 {
			defective[id] = true
		}
		wasteful := b.Size < state.SmallPack || b.released || u.bytes < b.Payload || b.lost
		if b.Kind == state.Pack && wasteful || b.Kind == state.Whole && b.Payload <= state.MaxPacked {
			repackable[id] = true
		}
		totals.Blobs++
		totals.BlobBytes += b.Size
		totals.DeadBytes += max(0, b.Payload-u.bytes)
		if b.lost {
			totals.Lost++
		} else if len(behind) > 0 {
			totals.Incomplete++
			totals.Behind = countEach(totals.Behind, behind)
		}
	}
	m.expect("the defective blobs", idsOf(all(m.Defective(ctx))), defective)
	m.expect("the repackable blobs", idsOf(all(m.Repackable(ctx))), repackable)
}

func countEach(counts map[int]int64, positions []int) map[int]int64 {
	if counts == nil {
		counts = map[int]int64{}
	}
	for _, position := range positions {
		counts[position]++
	}
	return counts
}

func idsOf(blobs []*state.Blob) map[files.ID]bool {
	ids := map[files.ID]bool{}
	for _, b := range blobs {
		ids[b.ID] = true
	}
	return ids
}

// checkTrash sees that it has each blob that nothing names, once, and nothing else that is needed.
func (m *model) checkTrash(totals *state.Totals) {
	got, want := map[files.ID]int{}, map[files.ID]int{}
	for _, t := range m.trash() {
		if t.Blob != nil {
			got[t.Blob.ID]++
		}
		for _, info := range state.Tables(m.Checkpoint.Runs) {
			if slices.Contains(t.Tables, info.ID) {
				m.t.Fatalf("table %s is in use, and in the trash", info.ID)
			}
		}
		totals.TrashedCopyBytes += t.CopyBytes
	}
	for id, b := range m.blobs {
		if b.trashed {
			want[id] = 1
		}
		if b.trashed && !b.deleted {
			totals.TrashedBytes += b.Size
		}
	}
	m.expect("the trash", got, want)
}

// checkRowCounts finds the rows that nothing leads to any more.
func (m *model) checkRowCounts(uses map[files.ID]*use) {
	got := map[byte]int{'b': 0, 'c': 0, 'h': 0, 'i': 0, 'o': 0, 'p': 0, 'u': 0, 'x': 0}
	want := maps.Clone(got)
	for cursor := m.Rows.Scan("", ""); ; {
		r, ok, err := cursor.Next(m.t.Context())
		if !fn.Must(ok, err) {
			break
		}
		if _, counted := got[r.Key[0]]; counted {
			got[r.Key[0]]++
		}
	}
	want['b'], want['o'], want['u'], want['x'] = len(m.cors), len(m.objects), len(m.uploads), len(m.blobs)
	for c := range m.composites() {
		want['c']++
		want['p'] += len(c.parts)
	}
	for _, u := range uses {
		want['h'] += int(u.extents)
	}
	for _, v := range m.objects {
		want['i'] += fn.Indicator(v.parts != nil)
	}
	m.expect("the rows of each kind", got, want)
}
