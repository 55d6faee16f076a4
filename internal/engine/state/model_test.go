package state_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// The model keeps no counts and no indexes. It says what each command must answer, and its check works all else out afresh.
type model struct {
	*machine
	random *rand.Rand
	// outcomes has each kind of command that was accepted.
	outcomes map[string]bool

	cors    map[string]string
	objects map[state.Key]version
	uploads map[uploadName]*composite
	blobs   map[files.ID]*blob
	// dismissals has their origins.
	dismissals map[state.Key]uint64
	// written and versions are all that there have been, for commands that come late.
	written  []state.NewBlob
	versions []version

	floor, nextFloor uint64
	nextFloorAt      int64
	halted, joint    bool
	joined           [members]uint64
}

type version struct {
	state.Object
	key   state.Key
	parts *composite
}

type uploadName struct {
	state.Key
	id string
}

type composite struct {
	key   state.Key
	parts map[int]state.Part
}

type blob struct {
	state.NewBlob
	recodedFrom                                 *state.BlobRef
	damaged                                     format.Positions
	lost, released, trashed, condemned, deleted bool
}

func TestCommandsAgreeWithAModel(t *testing.T) {
	// These have histories of their own.
	outcomes := map[string]bool{"Basis": true, "By": true, "SetLock": true, "Condemn": true, "Forget": true, "Lead": true, "Revive": true}
	for seed := range uint64(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			m := &model{
				machine: newMachine(t), random: rand.New(rand.NewPCG(seed, 0)), outcomes: outcomes, cors: map[string]string{"a": ""},
				objects: map[state.Key]version{}, uploads: map[uploadName]*composite{}, blobs: map[files.ID]*blob{},
				dismissals: map[state.Key]uint64{},
			}
			steps := []func(){
				m.changeBucket, m.put, m.put, m.copy, m.delete, m.delete, m.tag, m.move, m.recode, m.putPart, m.putPart, m.endUpload,
				m.assess, m.changeMembers, m.raiseFloor, m.discard, m.purge, m.checkpoint, m.dismiss,
			}
			for range 350 {
				pick(m, steps...)()
				m.check()
			}
		})
	}
	for field := range reflect.TypeFor[state.Command]().Fields() {
		if !outcomes[field.Name] {
			t.Errorf("no %s was accepted", field.Name)
		}
	}
}

func pick[T any](m *model, choices ...T) T { return choices[m.random.IntN(len(choices))] }

func (m *model) oneIn(n int) bool { return m.random.IntN(n) == 0 }

func when(condition bool, refusal state.Refusal) state.Refusal {
	if condition {
		return refusal
	}
	return accepted
}

// try runs a command, which must meet the first of the refusals that is one.
func (m *model) try(c state.Command, refusals ...state.Refusal) (ok bool) {
	m.t.Helper()
	want := cmp.Or(refusals...)
	m.failEachRead(c)
	m.run(want, c)
	if want == accepted {
		m.outcomes[nameOf(c)] = true
	}
	return want == accepted
}

func (m *model) someKey() state.Key {
	return state.Key{Bucket: pick(m, "a", "a", "a", "ab"), Name: pick(m, "k", "k\x00", "\xff")}
}

func (m *model) needBucket(name string) state.Refusal {
	_, exists := m.cors[name]
	return when(!exists, state.NoBucket)
}

func (m *model) someCondition(k state.Key) (*uint64, state.Refusal) {
	stamp := m.objects[k].Stamp
	expect := pick(m, nil, nil, nil, &stamp, &stamp, new(uint64), new(stamp+1))
	return expect, when(expect != nil && *expect != stamp, state.Changed)
}

// someBlob is mostly new. A pack may be one that was written long ago.
func (m *model) someBlob(kind state.Kind) state.NewBlob {
	if len(m.written) > 0 && kind == state.Pack {
		if old := pick(m, m.written[max(0, len(m.written)-12):]...); old.Kind == kind {
			return old
		}
	}
	b := m.newBlob(kind, pick[int64](m, 100, state.MaxPacked+1, state.SmallPack), m.random.Perm(members)[:pick(m, 0, 0, 0, 0, 0, 0, 1, 2)]...)
	b.ID = files.NewID(files.EntryID{Ballot: ballot, Index: m.At.Index - min(m.At.Index-1, pick[uint64](m, 0, 0, 0, 0, 10, 60))})
	m.written = append(m.written, b)
	return b
}

func (m *model) joinedAfter(index uint64) (joined format.Positions) {
	for position, at := range m.joined {
		if at > index {
			joined.Add(position)
		}
	}
	return joined
}

// naming returns how a command that names a blob must be refused.
func (m *model) naming(b state.NewBlob) state.Refusal {
	if known := m.blobs[b.ID]; known != nil {
		return when(known.trashed, state.Gone)
	}
	holders := members - b.Lacking.Or(m.joinedAfter(b.ID.Index())).Count()
	return cmp.Or(when(b.ID.Index() < m.floor, state.Gone), when(holders < b.Need, state.TooFewShards))
}

func (m *model) named(blobs ...state.NewBlob) {
	for _, b := range blobs {
		if m.blobs[b.ID] == nil {
			b.Lacking = b.Lacking.Or(m.joinedAfter(b.ID.Index()))
			m.blobs[b.ID] = &blob{NewBlob: b}
		}
	}
}

// set takes only the numbers that the state gives out, and sees that the stamp is new.
func (m *model) set(k state.Key, v version) {
	row := m.object(k)
	if slices.ContainsFunc(m.versions, func(earlier version) bool { return earlier.Stamp == row.Stamp }) {
		m.t.Fatalf("%q has a stamp that was given out before", k)
	}
	v.key, v.Stamp, v.Composite = k, row.Stamp, row.Composite
	m.objects[k] = v
	m.versions = append(m.versions, v)
}

func (m *model) replace(k state.Key, v version) {
	m.release(k)
	v.Modified, v.Sequence = m.now, m.object(k).Stamp
	m.set(k, v)
}

func (m *model) release(k state.Key) {
	if e := m.objects[k].Extent; e != nil {
		m.blobs[e.Blob.ID].released = true
	}
	delete(m.objects, k)
}

func (m *model) dismiss() {
	k := m.someKey()
	old, stamp := m.dismissals[k], m.objects[k].Stamp
	c := &state.SetDismissal{Key: k, Old: pick(m, old, old, old+1), New: pick[uint64](m, 0, 1, 2), Expect: pick(m, stamp, stamp, stamp+1)}
	if m.try(state.Command{SetDismissal: c}, when(c.Old != old || c.New != 0 && c.Expect != stamp, state.Changed)) {
		m.dismissals[k] = c.New
	}
}

func (m *model) changeBucket() {
	name := pick(m, "a", "ab")
	missing := m.needBucket(name)
	switch m.random.IntN(3) {
	case 0:
		if m.try(state.Command{Configure: &state.Configure{Bucket: name, Documents: map[string]string{state.CORS: "rules"}}}, missing) {
			m.cors[name] = "rules"
		}
		return
	case 1:
		occupied := slices.ContainsFunc(slices.Collect(maps.Keys(m.objects)), func(k state.Key) bool { return k.Bucket == name })
		if m.try(state.Command{DeleteBucket: &state.DeleteBucket{Bucket: name}}, missing, when(occupied, state.BucketNotEmpty)) {
			delete(m.cors, name)
			maps.DeleteFunc(m.uploads, func(u uploadName, _ *composite) bool { return u.Bucket == name })
			return
		}
	}
	if m.try(state.Command{CreateBucket: &state.CreateBucket{Bucket: name}}, when(missing == accepted, state.BucketExists)) {
		m.cors[name] = ""
	}
}

func (m *model) somePart(number int) (state.Part, state.NewBlob) {
	b := m.someBlob(state.Piece)
	return state.Part{Number: number, Size: b.Payload, Modified: 1, Extents: []state.Extent{{Blob: b.BlobRef, Length: b.Payload}}}, b
}

func (m *model) put() {
	k, v := m.someKey(), version{Object: state.Object{ETag: fmt.Sprint(m.now)}}
	c := &state.PutObject{Key: k}
	switch m.random.IntN(7) {
	case 0:
	case 1:
		v.Size, v.Inline = 3, []byte("abc")
	case 2:
		v.parts = &composite{key: k, parts: map[int]state.Part{}}
		for number := 1; number <= 2; number++ {
			part, b := m.somePart(number)
			c.Parts, c.New = append(c.Parts, part), append(c.New, b)
			v.parts.parts[number] = part
			v.Size += part.Size
		}
	default:
		b := m.someBlob(pick(m, state.Whole, state.Pack, state.Pack))
		c.New, v.Size = []state.NewBlob{b}, b.Payload
		if b.Kind == state.Pack {
			v.Size = pick(m, 10, b.Payload)
		}
		v.Extent = &state.Extent{Blob: b.BlobRef, Length: v.Size}
	}
	expect, unmet := m.someCondition(k)
	c.Object, c.Expect = v.Object, expect
	if m.try(state.Command{PutObject: c}, m.needBucket(k.Bucket), unmet, cmp.Or(fn.Map(c.New, m.naming)...)) {
		m.named(c.New...)
		m.replace(k, v)
	}
}

func (m *model) copy() {
	if len(m.versions) == 0 {
		return
	}
	k, v := m.someKey(), pick(m, m.versions[max(0, len(m.versions)-5):]...)
	c := &state.PutObject{Key: k, Object: v.Object}
	c.Object.Modified = 0
	refusal := when(v.parts != nil && !m.composites()[v.parts], state.Gone)
	if v.Extent != nil {
		b := m.blobs[v.Extent.Blob.ID]
		refusal = when(b == nil || b.trashed, state.Gone)
	}
	if !m.oneIn(3) {
		c.From = &state.Original{Key: v.key, Stamp: v.Stamp}
		v = m.objects[v.key]
		v.Root = cmp.Or(v.Root, v.Sequence)
		refusal = cmp.Or(when(v.Stamp != c.From.Stamp, state.Changed), when(m.isLost(v), state.TooFewShards))
	}
	if m.try(state.Command{PutObject: c}, m.needBucket(k.Bucket), refusal) {
		m.replace(k, v)
	}
}

func (m *model) isLost(v version) (lost bool) {
	if v.parts == nil {
		return v.Extent != nil && m.blobs[v.Extent.Blob.ID].lost
	}
	for _, part := range v.parts.parts {
		lost = lost || m.blobs[part.Extents[0].Blob.ID].lost
	}
	return lost
}

func (m *model) delete() {
	k := m.someKey()
	expect, unmet := m.someCondition(k)
	if m.try(state.Command{DeleteObject: &state.DeleteObject{Key: k, Expect: expect}}, m.needBucket(k.Bucket), unmet) {
		m.release(k)
	}
}

func (m *model) tag() {
	k := m.someKey()
	v, exists := m.objects[k]
	v.Attributes.Tags = map[string]string{"at": fmt.Sprint(m.now)}
	if m.try(state.Command{SetTags: &state.SetTags{Key: k, Tags: v.Attributes.Tags}}, m.needBucket(k.Bucket), when(!exists, state.NoKey)) {
		m.set(k, v)
	}
}

func (m *model) move() {
	pack, moved := m.newBlob(state.Pack, 100, pick(m, nil, nil, nil, []int{1})...), map[state.Key]version{}
	c := &state.Move{Pack: pack}
	for i := range int64(3) {
		k := m.someKey()
		v, exists := m.objects[k]
		if _, twice := moved[k]; twice {
			continue
		}
		item := state.Moved{Key: k, Stamp: v.Stamp + pick[uint64](m, 0, 0, 1), Offset: i}
		c.Items = append(c.Items, item)
		if exists && item.Stamp == v.Stamp && v.parts == nil {
			v.Inline, v.Extent = nil, &state.Extent{Blob: pack.BlobRef, Offset: i, Length: v.Size}
			moved[k] = v
		}
	}
	if m.try(state.Command{Move: c}, when(!pack.Lacking.Empty(), state.TooFewShards), when(len(moved) == 0, state.Changed)) {
		m.named(pack)
		for k, v := range moved {
			m.release(k)
			m.objects[k] = v
		}
	}
}

func (m *model) recode() {
	if len(m.written) == 0 {
		return
	}
	from := pick(m, m.written[max(0, len(m.written)-5):]...)
	old, to := m.blobs[from.ID], m.newBlob(from.Kind, from.Payload)
	if !m.try(state.Command{Recode: &state.Recode{From: from.ID, To: to}}, when(old == nil || old.trashed, state.Changed)) {
		return
	}
	m.named(to)
	m.blobs[to.ID].released, m.blobs[to.ID].recodedFrom = old.released, &from.BlobRef
	moved := func(e state.Extent) state.Extent {
		if e.Blob.ID == from.ID {
			e.Blob = to.BlobRef
		}
		return e
	}
	for k, v := range m.objects {
		if v.Extent != nil {
			v.Extent = new(moved(*v.Extent))
			m.objects[k] = v
		}
	}
	for c := range m.composites() {
		for number, part := range c.parts {
			part.Extents = fn.Map(part.Extents, moved)
			c.parts[number] = part
		}
	}
}

func (m *model) someUpload() (uploadName, state.Refusal) {
	u := uploadName{m.someKey(), "1"}
	return u, cmp.Or(m.needBucket(u.Bucket), when(m.uploads[u] == nil, state.NoUpload))
}

func (m *model) putPart() {
	u, missing := m.someUpload()
	if !m.oneIn(5) && m.try(state.Command{CreateUpload: &state.CreateUpload{Key: u.Key, ID: u.id}}, m.needBucket(u.Bucket), when(missing == accepted, state.Changed)) {
		m.uploads[u], missing = &composite{key: u.Key, parts: map[int]state.Part{}}, accepted
	}
	part, b := m.somePart(pick(m, 1, 2, 256))
	if m.try(state.Command{PutPart: &state.PutPart{Key: u.Key, ID: u.id, Part: part, New: []state.NewBlob{b}}}, missing, m.naming(b)) {
		m.named(b)
		m.uploads[u].parts[part.Number] = part
	}
}

func (m *model) endUpload() {
	u, missing := m.someUpload()
	stale := pick[uint64](m, 0, 0, 0, 0, 1)
	stamp := cmp.Or(fn.Must(m.Upload(m.t.Context(), u.Key, u.id)), new(state.Upload)).Stamp + stale
	if m.oneIn(4) {
		if m.try(state.Command{AbortUpload: &state.AbortUpload{Key: u.Key, ID: u.id, Stamp: stamp}}, missing, when(stale > 0, state.Changed)) {
			delete(m.uploads, u)
		}
		return
	}
	numbers, used := pick(m, []int{1}, []int{2}, []int{256}, []int{1, 256}), maps.Clone(cmp.Or(m.uploads[u], new(composite)).parts)
	maps.DeleteFunc(used, func(number int, _ state.Part) bool { return !slices.Contains(numbers, number) })
	o, lost := state.Object{}, false
	for _, part := range used {
		o.Size += part.Size
		lost = lost || m.blobs[part.Extents[0].Blob.ID].lost
	}
	expect, unmet := m.someCondition(u.Key)
	c := state.Command{CompleteUpload: &state.CompleteUpload{Key: u.Key, ID: u.id, Stamp: stamp, Numbers: numbers, Spare: map[int]int{0: members}, Object: o, Expect: expect}}
	if m.try(c, missing, when(stale > 0, state.Changed), unmet, when(len(used) < len(numbers), state.Malformed), when(lost, state.TooFewShards)) {
		o.PartCount, o.UploadID = len(used), u.id
		m.replace(u.Key, version{Object: o, parts: &composite{key: u.Key, parts: used}})
		delete(m.uploads, u)
	}
}

func (m *model) assess() {
	if len(m.written) == 0 {
		return
	}
	some := func() format.Positions { return positions(m.random.Perm(members)[:pick(m, 0, 0, 1, 3)]...) }
	c := &state.Assess{
		ID:   pick(m, m.written[max(0, len(m.written)-8):]...).ID,
		Good: some(), Lacking: some(), Damaged: some(), Lost: pick(m, nil, new(false), new(true)),
	}
	b := m.blobs[c.ID]
	basis := files.EntryID{Ballot: ballot, Index: m.At.Index / pick[uint64](m, 1, 2)}
	if m.try(state.Command{Basis: basis, Assess: c}, when(b == nil || b.condemned, state.Gone)) {
		good := c.Good.Without(m.joinedAfter(basis.Index))
		b.Lacking, b.damaged = b.Lacking.Without(good).Or(c.Lacking), b.damaged.Without(good).Or(c.Damaged)
		b.lost = *cmp.Or(c.Lost, &b.lost)
	}
}

func (m *model) changeMembers() {
	position, stale := m.random.IntN(members), pick[uint64](m, 0, 0, 1)
	changed, joined, epoch := when(stale > 0, state.Changed), m.joined[position]+stale, m.Checkpoint.Epoch+stale
	switch m.random.IntN(4) {
	case 0:
		if m.try(state.Command{Rejoin: &state.Rejoin{Position: position, Terms: []string{fmt.Sprint(m.now)}, Expect: joined}}, changed) {
			m.joined[position] = m.At.Index
		}
	case 1:
		m.try(state.Command{Refilled: &state.Refilled{Position: position, Joined: joined}}, changed)
	case 2:
		c := &state.Reconfigure{Expect: epoch, Descriptor: []byte("next"), Replaced: []int{position}}
		if m.try(state.Command{Reconfigure: c}, changed, when(m.joint, state.Changed)) {
			m.joined[position], m.joint = m.At.Index, true
		}
	case 3:
		if m.try(state.Command{Reconfigure: &state.Reconfigure{Expect: epoch}}, changed) {
			m.joint = false
		}
	}
}

func (m *model) raiseFloor() {
	m.try(state.Command{RaiseFloor: &state.RaiseFloor{Grace: grace}})
	if m.now-m.nextFloorAt >= grace {
		m.floor, m.nextFloor, m.nextFloorAt = m.nextFloor, m.At.Index, m.now
	}
}

func (m *model) discard() {
	if m.oneIn(6) {
		m.halted = m.try(state.Command{Halt: &state.Halt{Reason: "a rollback"}})
	} else if m.halted && m.oneIn(2) {
		m.halted = !m.try(state.Command{Restore: &state.Restore{}})
	}
	found := m.written[max(0, len(m.written)-20):]
	c := &state.Discard{Blobs: fn.Map(found, func(b state.NewBlob) state.BlobRef { return b.BlobRef })}
	if !m.try(state.Command{Discard: c}, when(m.halted, state.Halted)) {
		return
	}
	for _, b := range found {
		if m.blobs[b.ID] == nil && b.ID.Index() < m.floor {
			m.blobs[b.ID] = &blob{NewBlob: b, condemned: true}
		}
	}
}

func (m *model) purge() {
	for _, t := range m.trash() {
		if m.oneIn(4) || !m.try(purge(t)) || t.Blob == nil {
			continue
		}
		m.blobs[t.Blob.ID].condemned, m.blobs[t.Blob.ID].deleted = true, true
		if t.Blob.ID.Index() < m.floor {
			delete(m.blobs, t.Blob.ID)
		}
	}
}

func (m *model) checkpoint() {
	m.flush()
	m.outcomes["Flush"] = true
	if runs := len(m.Checkpoint.Runs); runs > 2 {
		m.merge(2 + m.random.IntN(runs-1))
		m.outcomes["Merge"] = true
	}
}
