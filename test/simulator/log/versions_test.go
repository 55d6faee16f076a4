//go:build simulator

package log_test

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// This file is S3's versions, locks and quotas, for one request at a time. It shares no code with the engine.

// These are the answers that change nothing.
const (
	noBucket        = "no such bucket"
	bucketExists    = "the bucket exists"
	notEmpty        = "the bucket is not empty"
	absent          = "no such object"
	locked          = "it is locked"
	noLocking       = "the bucket has no locks"
	needsVersioning = "locks need versioning"
	overQuota       = "over the quota"
	wouldDestroy    = "it would destroy a version"
)

const (
	null                   = "null"
	enabled, suspended     = "Enabled", "Suspended"
	governance, compliance = "GOVERNANCE", "COMPLIANCE"
	// dayLong is in milliseconds, as the model's times are.
	dayLong = 24 * 60 * 60 * 1000
)

// A content is what a restore brings back. A delete marker has the zero value.
type content struct {
	etag string
	size int64
	tag  string
}

type version struct {
	id string
	content
	lock
	modified, superseded int64
	// born is the stamp of the change that made it. It is above the IDs of all earlier versions, and below those of later ones.
	born uint64
}

func (v version) isMarker() bool { return v.etag == "" }

func (v version) String() string {
	return fmt.Sprint(v.id, " ", v.content, v.lock, v.modified, v.superseded)
}

func (r retention) binds(now int64, bypass bool) bool {
	return now < r.Until && (r.Mode == compliance || !bypass)
}

type bucket struct {
	settings
	// rules is the lifecycle's document.
	rules string
	// keys has the newest version first.
	keys map[string][]version
}

// A model has the driver's own buckets. It is never changed.
type model map[string]*bucket

// A request is one call of a client's. Its verb says which fields count.
type request struct {
	verb, bucket, key, id string
	content
	lock
	from *request
	// modified is the time that a restored object keeps, or 0.
	modified         int64
	bypass, onlyAdds bool
	// restores gets a version of its own even while versioning is suspended.
	restores bool
	// inParts is an upload. If it is abandoned, it is never completed.
	inParts, abandoned bool
	settings
	rules string
	page  page
	// next is given the page that follows.
	next *page
}

// A moment is when a request takes effect, and the ID and the stamp that a new version gets then.
type moment struct {
	now   int64
	id    string
	stamp uint64
	// uploading is the bytes of the bucket's other open uploads.
	uploading int64
}

// changes starts the answer of a request that the history must have.
const changes = "done"

// apply returns the next model and the answer.
func (m model) apply(r *request, at moment) (model, string) {
	if r.verb == "copy" {
		original, refusal := m.find(r.from)
		if refusal != "" {
			return m, refusal
		}
		put := *r
		put.verb, put.etag, put.size = "put", original.etag, original.size
		r = &put
	}
	b, answer := m[r.bucket].after(r, at)
	if !strings.HasPrefix(answer, changes) {
		return m, answer
	}
	next := model{}
	maps.Copy(next, m)
	next[r.bucket] = b
	return next, answer
}

func (m model) find(r *request) (version, string) {
	b := m[r.bucket]
	if b == nil {
		return version{}, noBucket
	}
	i := b.index(r.key, r.id)
	if i < 0 || b.keys[r.key][i].isMarker() {
		return version{}, absent
	}
	return b.keys[r.key][i], ""
}

// index takes "" for the latest version. It is negative if there is none.
func (b *bucket) index(key, id string) int {
	return slices.IndexFunc(b.keys[key], func(v version) bool { return id == "" || v.id == id })
}

// after works on a copy of a bucket, which is nil if there is none.
func (b *bucket) after(r *request, at moment) (*bucket, string) {
	switch {
	case r.verb == "create" && b == nil:
		return &bucket{settings: r.settings, keys: map[string][]version{}}, changes
	case r.verb == "create":
		return b, bucketExists
	case b == nil:
		return b, noBucket
	case r.verb == "drop" && len(b.keys) == 0:
		return nil, changes
	case r.verb == "drop":
		return b, notEmpty
	case r.verb == "get":
		return b, b.get(r)
	case r.verb == "list":
		return b, b.list(r.page)
	}
	next := *b
	next.keys = maps.Clone(b.keys)
	next.keys[r.key] = slices.Clone(b.keys[r.key])
	answer := next.change(r, at)
	if len(next.keys[r.key]) == 0 {
		delete(next.keys, r.key)
	}
	return &next, answer
}

func (b *bucket) change(r *request, at moment) string {
	switch r.verb {
	case "put":
		return b.add(r, version{content: r.content, lock: r.lock}, at)
	case "delete":
		return b.delete(r, at)
	case "tag", "retain", "hold":
		return b.amend(r, at.now)
	case "version":
		b.Versioning = r.Versioning
	case "default":
		b.Locking, b.Default = true, r.Default
	case "quota":
		b.Quota = r.Quota
	case "rules":
		b.rules = r.rules
	}
	if b.Locking && b.Versioning != enabled {
		return needsVersioning
	}
	return changes
}

func (v version) done() string { return done(v.id, v.isMarker()) }

// done takes "" for the null version, as a bucket that never had versioning spells it.
func done(id string, marker bool) string {
	return fmt.Sprint(changes, " ", cmp.Or(id, null), " ", marker)
}

func (b *bucket) add(r *request, v version, at moment) string {
	if v.lock != (lock{}) && !b.Locking {
		return noLocking
	}
	if v.Retention.Mode == "" && b.Default.Mode != "" && !v.isMarker() {
		v.Retention = retention{b.Default.Mode, at.now + int64(b.Default.Days)*dayLong}
	}
	v.id, v.modified, v.born = null, cmp.Or(r.modified, at.now), at.stamp
	before := b.used()
	named := b.Versioning == enabled || b.Versioning == suspended && r.restores
	if named {
		v.id = at.id
	} else if refusal := b.remove(r, b.index(r.key, null), at.now); refusal != "" {
		return refusal
	}
	if v.id != null && b.index(r.key, v.id) >= 0 || named && v.id == null {
		return "the version has no ID of its own"
	}
	older := b.keys[r.key]
	if len(older) > 0 {
		older[0].superseded = cmp.Or(older[0].superseded, at.now)
	}
	b.keys[r.key] = slices.Insert(older, 0, v)
	exceeds := func(limit, before, after int64) bool { return limit > 0 && after > limit && after > before }
	after := b.used()
	before.Bytes += at.uploading
	after.Bytes += at.uploading
	if r.inParts {
		before.Bytes += v.size
	}
	if exceeds(b.Quota.Objects, before.Objects, after.Objects) || exceeds(b.Quota.Bytes, before.Bytes, after.Bytes) {
		return overQuota
	}
	return v.done()
}

func (b *bucket) used() (q quota) {
	for _, versions := range b.keys {
		for _, v := range versions {
			if !v.isMarker() {
				q.Objects++
				q.Bytes += v.size
			}
		}
	}
	return q
}

// remove is the only way for a version to leave the model. It returns a refusal, or "".
func (b *bucket) remove(r *request, i int, now int64) string {
	switch {
	case i < 0:
		return ""
	case r.onlyAdds:
		return wouldDestroy
	case b.keys[r.key][i].Hold || b.keys[r.key][i].Retention.binds(now, r.bypass):
		return locked
	}
	b.keys[r.key] = slices.Delete(b.keys[r.key], i, i+1)
	return ""
}

func (b *bucket) delete(r *request, at moment) string {
	if r.id == "" && b.Versioning != "" {
		return b.add(r, version{}, at)
	}
	i := b.index(r.key, r.id)
	if i < 0 {
		return absent
	}
	answer := b.keys[r.key][i].done()
	refusal := b.remove(r, i, at.now)
	if left := b.keys[r.key]; len(left) > 0 {
		left[0].superseded = 0
	}
	return cmp.Or(refusal, answer)
}

func (b *bucket) amend(r *request, now int64) string {
	if r.verb != "tag" && !b.Locking {
		return noLocking
	}
	i := b.index(r.key, r.id)
	if i < 0 || b.keys[r.key][i].isMarker() {
		return absent
	}
	v := &b.keys[r.key][i]
	switch r.verb {
	case "tag":
		v.tag = r.tag
	case "hold":
		v.Hold = r.Hold
	case "retain":
		weakens := r.Retention.Mode != v.Retention.Mode || r.Retention.Until < v.Retention.Until
		if weakens && v.Retention.binds(now, r.bypass) {
			return locked
		}
		v.Retention = r.Retention
	}
	return v.done()
}

func (b *bucket) get(r *request) string {
	i := b.index(r.key, r.id)
	if i < 0 {
		return absent
	}
	v := b.keys[r.key][i]
	return fmt.Sprint(v.id, v.content, v.lock)
}

// A page asks for the versions and folders that follow a version, or with no afterID a key or a folder.
type page struct {
	prefix, delimiter, after, afterID string
	limit                             int
}

func listed(key, id, etag string, latest bool) string {
	return fmt.Sprint(key, " ", id, " ", etag, " ", latest)
}

func (b *bucket) list(p page) string {
	var lines []string
	for _, key := range slices.Sorted(maps.Keys(b.keys)) {
		rest, matches := strings.CutPrefix(key, p.prefix)
		if !matches || key < p.after {
			continue
		}
		if folder, _, found := strings.Cut(rest, "/"); found && p.delimiter != "" {
			if name := p.prefix + folder + "/"; name > p.after && !slices.Contains(lines, name) {
				lines = append(lines, name)
			}
			continue
		}
		for i, v := range b.keys[key] {
			if key > p.after || b.follows(key, i, p.afterID) {
				lines = append(lines, listed(key, v.id, v.etag, i == 0))
			}
		}
	}
	return fmt.Sprintf("%q, more: %t", lines[:min(len(lines), p.limit)], len(lines) > p.limit)
}

// follows reports whether a version is older than one that may have gone. After a null version that has, all are listed again.
func (b *bucket) follows(key string, i int, id string) bool {
	if id == null {
		return i > b.index(key, null)
	}
	stamp, _ := strconv.ParseUint(id, 16, 64) // none is zero
	return b.keys[key][i].born < stamp
}

func isOwn(bucket string) bool { return strings.HasPrefix(bucket, sim.OwnPrefix) }

// bucket reads one of the model's from the rows.
func (s state) bucket(name string) *bucket {
	if s.buckets[name] == nil {
		return nil
	}
	b := &bucket{settings: s.buckets[name].Settings, keys: map[string][]version{}}
	if rules := s.documents[name+"\x00lifecycle"]; rules != nil {
		b.rules = *rules
	}
	for row, o := range s.versions {
		key, inBucket := strings.CutPrefix(row, name+"\x00")
		if !inBucket {
			continue
		}
		v := version{o.id(), content{o.ETag, o.Size, o.Attributes.Tags["tag"]}, o.Attributes.Lock, o.Modified, o.Superseded, o.Sequence}
		b.keys[key] = append(b.keys[key], v)
	}
	for _, versions := range b.keys {
		slices.SortFunc(versions, func(a, b version) int { return cmp.Compare(b.born, a.born) })
	}
	return b
}

func (b *bucket) equal(other *bucket) bool {
	if b == nil || other == nil {
		return b == other
	}
	same := func(v, w version) bool {
		v.born = w.born
		return v == w
	}
	return b.settings == other.settings && b.rules == other.rules &&
		maps.EqualFunc(b.keys, other.keys, func(v, w []version) bool { return slices.EqualFunc(v, w, same) })
}

func (o *objectRow) id() string {
	if o.Named {
		return spellID(o.Sequence)
	}
	return null
}

func spellID(id uint64) string {
	switch id {
	case 0:
		return ""
	case 1<<64 - 1:
		return null
	}
	return fmt.Sprintf("%016x", id)
}
