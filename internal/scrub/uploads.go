package scrub

import (
	"context"
	"slices"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/register"
	"github.com/lrcpool/lrcpool/internal/repair"
)

// endOf surveys an upload. An answer can only go from open to ended, so it is kept for the run.
func (m *scrubber) endOf(ctx context.Context, upload format.Key) (uploadEnd, error) {
	if end, known := m.ends.Get(upload); known {
		return end, nil
	}
	h, err := m.Registers.SurveyKey(ctx, m.View, upload.Dir())
	if err != nil {
		return uploadEnd{}, err
	}
	// No part is written before its upload's record has settled, so a write
	// quorum of witnesses without any shows that it was collected.
	ended := func(e evidence) bool {
		return len(h.Versions) == 0 && e.trusted.Or(e.assumed).Count() >= e.writeQuorum ||
			slices.ContainsFunc(h.Versions, func(v *register.Version) bool { return !v.Live() && e.settled(v) })
	}
	e := m.credence(h)
	end := uploadEnd{proved: ended(e), likely: ended(e.hoping(h.Answered))}
	for _, v := range h.Versions {
		if !v.Live() && e.settled(v) {
			end.at = m.Pool.Now().Add(-slices.SortedFunc(slices.Values(v.Copies), byAge)[len(v.Copies)-e.writeQuorum].Age)
		}
	}
	m.ends.Add(upload, end)
	return end, nil
}

// endsOfUploads looks up the uploads of the shards that the key's value does not use.
func (m *scrubber) endsOfUploads(ctx context.Context, h *register.Survey, e evidence) (map[string]uploadEnd, error) {
	ends := map[string]uploadEnd{}
	var used map[string]bool
	if e.current != nil && !e.entry.Hides(e.current.Head) {
		used, _ = segmentsOf([]*register.Version{e.current})
	}
	for _, f := range h.Shards {
		id, isPart := format.SegmentUpload(f.Name)
		if _, seen := ends[id]; !isPart || used[f.Name] || seen {
			continue
		}
		object, known, err := m.objectOf(ctx, h, id)
		// With no part's record anywhere, no completion can name the shard.
		if ends[id] = (uploadEnd{proved: known, likely: true}); err == nil && object != "" {
			ends[id], err = m.endOf(ctx, format.UploadKey(object, id))
		}
		if err != nil {
			return nil, err
		}
	}
	return ends, nil
}

// objectOf returns the key of h, which holds shards of the upload id. A long key
// is known only from a record. It is empty if all members say that no part has one.
func (m *scrubber) objectOf(ctx context.Context, h *register.Survey, id string) (object format.Key, known bool, err error) {
	if h.Dir.HashedGroup() == "" {
		object, _ = h.Dir.Spelled()
		return object, true, nil
	}
	for _, v := range h.Versions {
		if v.Record != nil && v.Live() {
			return v.Record.Key, true, nil
		}
	}
	part, err := m.Registers.SurveyKey(ctx, m.View, format.Dir(format.PartsKey(id).PathPrefix()))
	if err != nil || len(part.Versions) == 0 {
		return "", err == nil && m.credence(part).unanimous(), err
	}
	r, err := m.anyRecord(ctx, part)
	if err != nil || r == nil {
		return "", false, err
	}
	return r.Home, true, nil
}

// anyRecord fetches the newest record of h that has an undamaged body, or returns nil.
func (m *scrubber) anyRecord(ctx context.Context, h *register.Survey) (*format.Record, error) {
	for _, v := range h.Versions {
		if !v.Live() {
			continue
		}
		if r, err := v.Fetch(ctx, m.Registers, h); err == nil || !m.Registers.Garbled(ctx, h, v) {
			return r, err
		}
	}
	return nil, nil
}

// endOfParent is endOf for the upload of the part in h.
func (m *scrubber) endOfParent(ctx context.Context, h *register.Survey, e evidence) (uploadEnd, error) {
	r, err := m.anyRecord(ctx, h)
	if err != nil || r == nil {
		// No completion can use a part whose every record is damaged.
		return uploadEnd{proved: e.unanimous() && !slices.ContainsFunc(h.Versions, func(v *register.Version) bool { return !e.aged(v.Copies) })}, err
	}
	return m.endOf(ctx, r.ParentUpload())
}

// surveyObject surveys the object of the upload in h. It is nil if only the upload's end is left.
func (m *scrubber) surveyObject(ctx context.Context, h *register.Survey) (upload format.Key, _ *register.Survey, err error) {
	r, err := m.anyRecord(ctx, h)
	if err != nil || r == nil {
		return "", nil, err
	}
	object, _, _ := r.Key.Upload()
	surveyed, err := m.Registers.SurveyKey(ctx, m.View, object.Dir())
	return r.Key, surveyed, err
}

// completionMayHide reports whether a failed completion of the upload in h could
// yet become its object's value. While it could, the time of the upload's end is needed.
func (m *scrubber) completionMayHide(ctx context.Context, h *register.Survey) (bool, error) {
	_, object, err := m.surveyObject(ctx, h)
	if err != nil || object == nil {
		return false, err
	}
	return !m.credence(object).unanimous() || len(object.Versions) > 0 && object.Versions[0].Holders.Count() < m.Pool.WriteQuorum, nil
}

func (m *scrubber) abortIfAbandoned(ctx context.Context, h *register.Survey, e evidence) error {
	idle := func(copies []register.FileCopy, trusted format.Positions) bool {
		return slices.ContainsFunc(copies, func(held register.FileCopy) bool {
			return trusted.Has(held.Position) && held.Age >= max(abandonAfter, e.grace)
		})
	}
	if e.trusted.Count() < e.writeQuorum || !idle(e.current.Copies, e.trusted) {
		return nil
	}
	upload, object, err := m.surveyObject(ctx, h)
	if err != nil || object == nil {
		return err
	}
	_, id, _ := upload.Upload()
	if slices.ContainsFunc(object.Shards, func(f register.File) bool {
		return format.SegmentFamily(f.Name) == id && !idle(f.Copies, object.Timely)
	}) {
		return nil
	}
	if err := m.store.EndUpload(ctx, upload); err != nil {
		return err
	}
	m.Update(func(*repair.Report) { m.report.AbortedUploads++ })
	return nil
}
