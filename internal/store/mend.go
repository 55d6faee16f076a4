package store

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/lrcpool/lrcpool/internal/member"
)

// Scope says how much Mend does. It always copies records.
type Scope struct {
	// MinMissing leaves shards alone unless the object lacks at least this many.
	MinMissing int
	// Verify reads every block and record copy, and treats a bad one as missing.
	Verify bool
}

// RecordsOnly rebuilds no shards.
var RecordsOnly = Scope{MinMissing: math.MaxInt}

// Outcome is what Mend did for one key.
type Outcome struct {
	// Deferred is how many shards the object lacks, if the scope left some that
	// this mender could rebuild, and otherwise zero.
	Deferred int
	// Mended is set if anything was written.
	Mended       bool
	BytesWritten int64
	// Damaged counts the copies that were present and bad.
	Damaged int
}

// maxExcused bounds the objects beyond repair that a refilled member may lack.
// More point to an outage, which the next run should wait out.
const maxExcused = 1000

// Mend gives the mender's members the key's current record and its shards. An
// error concerns this key only, which is left for the next run.
func (m *Mender) Mend(ctx context.Context, h *Holding, scope Scope) (Outcome, error) {
	job := &mending{Mender: m, h: h, scope: scope}
	err := job.run(ctx)
	if err != nil && !job.copied {
		m.leaveGap(m.targets, m.targets)
	}
	return job.outcome, err
}

// A mending is the work on one key.
type mending struct {
	*Mender
	h       *Holding
	scope   Scope
	current *version
	outcome Outcome
	// copied is set once the gaps in records are closed or accounted for.
	copied bool
	// refused are members that failed to take a write.
	refused positions
	// struck are members whose copy was present and bad.
	struck positions
}

func (j *mending) run(ctx context.Context) error {
	if done, err := j.prepare(ctx); done || err != nil {
		return err
	}
	if j.current == nil {
		if err := j.removeRelics(ctx); err != nil {
			return err
		}
		j.copied = true
		return j.updateMarkers(ctx)
	}
	obsolete, err := j.obsolete(ctx)
	if err != nil {
		return err
	}
	var verified positions
	var verifyErr error
	if !obsolete {
		verified, verifyErr = j.verify(ctx)
	}
	recordErr := j.copyRecords(ctx)
	j.copied = true
	var shardErr error
	if obsolete {
		j.current.present = nil
	} else if shardErr = j.mendShards(ctx); j.outcome.Deferred > 0 {
		return errors.Join(verifyErr, recordErr)
	}
	markerErr := errors.Join(j.updateMarkers(ctx), j.updateDamage(ctx, verified, obsolete))
	if gap := j.targets.without(j.current.whole()); markerErr != nil || shardErr != nil && !j.excuse() {
		j.leaveGap(positions{}, gap)
	}
	return errors.Join(verifyErr, recordErr, shardErr, markerErr)
}

func (m *Mender) excuse() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.excused++
	return m.excused <= maxExcused
}

// prepare chooses the version to mend. A walk's listings are not simultaneous,
// so whatever looks wrong in them, or has grown old, is listed again.
func (j *mending) prepare(ctx context.Context) (done bool, err error) {
	s, h := j.s, j.h
	if h.dir == "" {
		if done, err := j.followMarkers(ctx); done || err != nil {
			return done, err
		}
	} else if s.since(h.started) < j.view.grace()/4 {
		if j.current, err = s.choose(ctx, h); err != nil {
			return false, err
		}
		if h.surveyed || len(h.versions) == 0 || j.current == h.versions[0] && j.current.decodable {
			return false, nil
		}
	}
	fresh, err := s.survey(ctx, j.view, h.dir)
	if err != nil {
		return false, err
	}
	fresh.markers = h.markers
	*h = *fresh
	gone := j.targets.without(h.answered)
	j.leaveGap(gone, gone)
	j.current, err = s.choose(ctx, h)
	return false, err
}

// followMarkers finds the key that the markers are about. It is done if they
// have all been removed since they were listed.
func (j *mending) followMarkers(ctx context.Context) (done bool, err error) {
	j.copied = true // a catch-up promises nothing about a refill
	for _, m := range j.h.markers {
		d, dirErr := j.s.markerDir(ctx, m)
		switch {
		case dirErr == nil:
			j.h.dir = d
			return false, nil
		case errors.Is(dirErr, errDamaged):
			err = errors.Join(err, j.s.unnote(ctx, m))
		case !errors.Is(dirErr, member.ErrNotFound):
			err = errors.Join(err, dirErr)
		}
	}
	return true, err
}

// obsolete reports whether the key is a part of an upload that has ended. Its
// shards then belong to an object, which is mended under its own key, or to nobody.
func (j *mending) obsolete(ctx context.Context) (bool, error) {
	r := j.current.record
	if !j.h.dir.inSpace(partSpace) || r == nil || r.Home == "" {
		return false, nil
	}
	upload, err := j.upload(ctx, r.parentUpload())
	return !upload.live(), err
}

// upload reads an upload's register. One that has ended never opens again.
func (m *Mender) upload(ctx context.Context, k key) (reading, error) {
	if r, ok := m.uploads.Get(k); ok {
		return r, nil
	}
	top, err := m.s.newest(ctx, k.dir())
	if err != nil || top.live() {
		return reading{head: top}, err
	}
	// A plain read would write back a deletion that is being collected just now.
	h, err := m.s.survey(ctx, m.view, k.dir())
	if err != nil {
		return reading{}, err
	}
	r := reading{head: top}
	open := slices.ContainsFunc(h.versions, (*version).live)
	if h.witnesses != m.view.all() || open && (h.versions[0].live() || h.versions[0].holders != m.view.all()) {
		r, err = m.s.read(ctx, k.dir())
	}
	if err == nil && !r.live() && !r.unsettled {
		m.uploads.Add(k, r)
	}
	return r, err
}

// removeRelics keeps a member that is about to be a witness from reviving a deleted key.
func (j *mending) removeRelics(ctx context.Context) error {
	if !j.h.relics() {
		return nil
	}
	for _, v := range slices.Backward(j.h.versions) {
		err := onEach(ctx, j.s, j.view.at(v.holders.and(j.targets)), func(ctx context.Context, n *node) error {
			return n.bucket().Delete(ctx, n.recordPath(j.h.dir, v.name()))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// reachable returns the mender's members that answered for this key.
func (j *mending) reachable() positions { return j.targets.and(j.h.answered) }

// copyRecords spreads the current record. One that cannot be decoded may have
// been acknowledged all the same, so a new witness must know of it, but it goes
// to nobody else, and its predecessor goes with it.
func (j *mending) copyRecords(ctx context.Context) error {
	h, lacking := j.h, j.reachable()
	if j.current.decodable || j.current.holders.count() >= j.s.writeQuorum {
		return j.copyRecord(ctx, j.current, lacking)
	}
	lacking = lacking.without(h.witnesses)
	for _, v := range h.versions[slices.Index(h.versions, j.current):] {
		if err := j.s.examine(ctx, h, v); err != nil {
			j.leaveGap(lacking, lacking)
			return err
		}
		if err := j.copyRecord(ctx, v, lacking); err != nil || v.decodable {
			return err
		}
	}
	return nil
}

func (j *mending) copyRecord(ctx context.Context, v *version, to positions) error {
	nodes := j.view.at(to.without(v.holders))
	if len(nodes) == 0 {
		return nil
	}
	r, err := v.fetch(ctx, j.s, j.h, j.view.at(j.s.groupsOf(positionsOf(nodes)))...)
	if err != nil && j.beyondRecall(ctx, v) {
		// The name alone keeps a witness from vouching for an older version.
		r, err = &record{head: v.head}, nil
	}
	if err != nil {
		j.leaveGap(positionsOf(nodes), positionsOf(nodes))
		return err
	}
	written := askAll(ctx, j.s, nodes, func(ctx context.Context, n *node) (struct{}, error) {
		if err := j.s.outlived(j.h.started); err != nil {
			return struct{}{}, err
		}
		return struct{}{}, putBytes(ctx, n.bucket(), n.recordPath(j.h.dir, r.name()), r.raw)
	})
	done := positionsOf(succeeded(written))
	v.holders = v.holders.or(done)
	j.outcome.Mended = j.outcome.Mended || !done.empty()
	j.outcome.BytesWritten += int64(done.count() * len(r.raw))
	failed := positionsOf(nodes).without(done)
	j.refused = j.refused.or(failed)
	j.leaveGap(failed, failed)
	if r.kind != kindDeleted && r.raw == nil {
		return errors.Join(fmt.Errorf("every copy of its record is %w; overwrite or delete it", errDamaged), firstFailure(written))
	}
	return firstFailure(written)
}

// beyondRecall reports whether every copy of a record that was listed is damaged.
func (j *mending) beyondRecall(ctx context.Context, v *version) bool {
	var listed positions
	for _, c := range v.copies {
		listed.add(c.position)
	}
	copies := askAll(ctx, j.s, j.view.at(listed), func(ctx context.Context, n *node) (*record, error) {
		return j.s.getRecord(ctx, n, j.h.dir, v.head)
	})
	return !slices.ContainsFunc(copies, func(c outcome[*record]) bool { return !errors.Is(c.err, errDamaged) })
}

// groupsOf returns every position that shares a group with one in set.
func (g *geometry) groupsOf(set positions) (mates positions) {
	for _, position := range set.list() {
		for other, group := range g.groupOf {
			if group == g.groupOf[position] {
				mates.add(other)
			}
		}
	}
	return mates
}

// updateMarkers leaves a marker that names who still lacks the key, or none.
// Members that others are refilling need none.
func (j *mending) updateMarkers(ctx context.Context) error {
	h := j.h
	var spent []notedMarker
	var suspected positions
	for _, m := range h.markers {
		if m.damaged || !j.s.spent(m, h, j.current) {
			continue
		}
		spent = append(spent, m)
		if suspected = suspected.or(m.lacking); m.lacking.empty() {
			suspected = j.view.all()
		}
	}
	if j.current == nil {
		return j.s.renote(ctx, j.view, append(spent, j.damageMarkers()...), marker{dir: h.dir}, positions{})
	}
	for _, position := range h.answered.list() {
		if j.standings[position].complete || j.targets.has(position) && !j.refused.has(position) {
			suspected.add(position)
		}
	}
	next := marker{dir: h.dir, stamp: j.current.stamp}
	return j.s.renote(ctx, j.view, spent, next, suspected.without(j.current.whole()))
}

func (j *mending) damageMarkers() []notedMarker {
	return slices.DeleteFunc(slices.Clone(j.h.markers), func(m notedMarker) bool { return !m.damaged })
}

// updateDamage reports bad copies that are still there, which no listing would
// show, and removes the reports about those that are now known to be good.
func (j *mending) updateDamage(ctx context.Context, verified positions, obsolete bool) (err error) {
	for _, position := range j.struck.without(j.current.whole()).list() {
		if !slices.ContainsFunc(j.damageMarkers(), func(m notedMarker) bool { return m.lacking.has(position) }) {
			_, noteErr := j.s.note(ctx, j.view, damageMarker(j.h.dir, j.current.stamp, position))
			err = errors.Join(err, noteErr)
		}
	}
	good := verified.and(j.current.whole())
	for _, m := range j.damageMarkers() {
		if obsolete || m.lacking.without(good).empty() {
			err = errors.Join(err, j.s.unnote(ctx, m))
		}
	}
	return err
}
