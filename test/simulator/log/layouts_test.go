//go:build simulator

package log_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// This file has the oracle's own reading of descriptors, by docs/internals/layouts.md. Where the
// engine says "position" it says "number", since a position of the world's is an index. All of it needs the lock.

type descriptor struct {
	Epoch            uint64
	Codes            []*storedCode
	Target           int
	Members, Retired []seat
}

type seat struct {
	Number int `json:"position"`
	pool.Slot
	Vacated uint64
}

type storedCode struct {
	ID        int
	Requested coder.Params
	Resolved  coder.Spec
	Numbers   []int `json:"positions"`
	Closed    bool

	*coder.Code `json:"-"`
	// first is the same code before any group was added.
	first *storedCode
}

func (w *world) readDescriptor(stored []byte) (*descriptor, error) {
	if known := w.descriptors[string(stored)]; known != nil {
		return known, nil
	}
	var envelope struct{ Descriptor *descriptor }
	if err := json.Unmarshal(stored, &envelope); err != nil {
		return nil, err
	}
	for _, c := range envelope.Descriptor.Codes {
		for number := len(c.Numbers); number < c.Resolved.N; number++ {
			c.Numbers = append(c.Numbers, number)
		}
		if w.codes[c.ID] == nil {
			insert(&w.codes, c.ID, c)
		}
		c.first = w.codes[c.ID]
		c.Code = c.first.Code
		if c.Code == nil || c.N() != c.Resolved.N {
			c.Code = fn.Must(coder.New(c.Resolved))
		}
	}
	insert(&w.descriptors, string(stored), envelope.Descriptor)
	return envelope.Descriptor, nil
}

func (d *descriptor) code(id int) *storedCode {
	return d.Codes[slices.IndexFunc(d.Codes, func(c *storedCode) bool { return c.ID == id })]
}

func (d *descriptor) members() []pool.Location {
	return fn.Map(d.Members, func(m seat) pool.Location { return m.Location })
}

// at returns the zero value if the number is vacant.
func (d *descriptor) at(number int) pool.Location {
	if i := slices.IndexFunc(d.Members, func(m seat) bool { return m.Number == number }); i >= 0 {
		return d.Members[i].Location
	}
	return pool.Location{}
}

// predecessor returns the zero value unless a member has replaced another.
func (d *descriptor) predecessor(number int) (at pool.Location) {
	for _, m := range d.Retired {
		if m.Number == number && m.Vacated == 0 {
			at = m.Location
		}
	}
	return at
}

func (d *descriptor) quorum() int { return quorumsOf(len(d.Members), d.code(d.Target).D()).Commit }

func (d *descriptor) hasQuorum(counts func(at pool.Location) bool) bool {
	return len(fn.Filter(d.members(), counts)) >= d.quorum()
}

func (c *checkpoint) shape() sim.Shape {
	d := c.newest()
	s := sim.Shape{Joint: len(c.voters) > 1, Seats: fn.Map(d.Members, func(m seat) sim.Seat { return sim.Seat{Number: m.Number, Slot: m.Slot} })}
	others := fn.Filter(d.Codes, func(c *storedCode) bool { return !c.Closed && c.ID != d.Target })
	for _, c := range append([]*storedCode{d.code(d.Target)}, others...) {
		s.Codes = append(s.Codes, sim.Arrangement{Params: c.Requested, Code: c.Code, Members: fn.Map(c.Numbers, d.at)})
	}
	return s
}

func (w *world) ShapeInDoubt() bool {
	return slices.ContainsFunc(w.undecided, func(e *entry) bool { return !slices.Equal(e.inForce.voters, w.head.inForce.voters) })
}

type layoutID struct {
	Code      int       `cbor:"1,keyasint"`
	Temporary positions `cbor:"2,keyasint"`
}

func (l layoutID) isTemporary() bool { return l.Temporary != positions{} }

func (l layoutID) suffix() string {
	switch {
	case l.isTemporary():
		var bits big.Int
		for _, number := range l.Temporary.list() {
			bits.SetBit(&bits, number, 1)
		}
		return fmt.Sprintf(".%x.%x", l.Code, &bits)
	case l.Code != 0:
		return fmt.Sprintf(".%x", l.Code)
	}
	return ""
}

// A layout says who has a blob's shards.
type layout struct {
	numbers []int
	// A complete blob survives tolerance losses. It was written to at least quorum members, when the layout survived at least promised.
	tolerance, quorum, promised int
	// code is nil for a single parity.
	code *coder.Code
}

func (d *descriptor) layout(id layoutID) layout {
	if numbers := id.Temporary.list(); len(numbers) > 0 {
		return layout{numbers: numbers, tolerance: 1, quorum: len(numbers), promised: 1}
	}
	c := d.code(id.Code)
	return layout{c.Numbers, c.D() - 1, quorumsOf(c.first.N(), c.first.D()).Shards, c.first.D() - 1, c.Code}
}

func (l layout) decodes(has func(number int) bool) bool {
	var held []int
	for i, number := range l.numbers {
		if has(number) {
			held = append(held, i)
		}
	}
	if l.code == nil {
		return len(held) >= len(l.numbers)-1
	}
	return l.code.Recoverable(held)
}

// judgeShape requires of a new entry that a reshape by itself weakens nothing. A deliberate step takes the members as it finds them.
func (w *world) judgeShape(e *entry) error {
	if e.parent == nil || e.ID.Ballot == e.inForce.Restored {
		return nil
	}
	return errors.Join(e.judgeVoters(), e.judgeClosed(), w.judgeRecodes(e))
}

func (e *entry) judgeVoters() error {
	before, now := e.parent.inForce.newest(), e.inForce.voters[0]
	if e.inForce.newest() != before && (!slices.Equal(before.members(), now.members()) || before.quorum() != now.quorum()) {
		return errors.New("it changes the log's quorum, and does not need the former one")
	}
	return nil
}

func (e *entry) judgeClosed() error {
	needed := fn.Map(e.state.live(), func(b *blobRow) blobRef { return b.Ref })
	for _, t := range e.state.trash {
		if t.Blob != nil && !t.Condemned {
			needed = append(needed, *t.Blob)
		}
	}
	for _, b := range needed {
		d := e.inForce.newest()
		if !slices.ContainsFunc(d.Codes, func(c *storedCode) bool { return c.ID == b.Layout.Code }) {
			return fmt.Errorf("the descriptor lacks the code of %s", b.name())
		}
		if d.code(b.Layout.Code).Closed {
			return fmt.Errorf("the code of %s is closed, and an object has that or may get it back", b.name())
		}
	}
	return nil
}

// judgeRecodes counts the members in force that were given each new copy.
func (w *world) judgeRecodes(e *entry) error {
	d := e.inForce.newest()
	for key, b := range e.state.blobs {
		if b.RecodedFrom == nil || e.parent.state.blobs[key] != nil {
			continue
		}
		l, given := d.layout(b.Ref.Layout), w.file(b.name).given
		without := fn.Filter(l.numbers, func(number int) bool { return !given[d.at(number)] })
		if least := min(l.promised, d.layout(b.RecodedFrom.Layout).promised); l.tolerance-len(without) < least {
			return fmt.Errorf("the copy %s survives fewer losses than %d, since it was not given to %v", b.name, least, without)
		}
	}
	return nil
}

// holds reports whether a member has its file of a number now.
func (w *world) holds(at pool.Location, number int, name string) bool {
	_, held := w.Cloud.At(at).File(w.rootOf(number) + name)
	return held
}

// lackers returns the numbers of the head's members that do not have their shards of a blob now, and cannot be thought to.
func (w *world) lackers(b *blobRow) []int {
	d := w.head.inForce.newest()
	return fn.Filter(d.layout(b.Ref.Layout).numbers, func(number int) bool {
		return !w.holds(d.at(number), number, b.name) && !w.IsSilentlyLost(w.rootOf(number)+b.name)
	})
}

// Gaps has each blob, and the log. Status may see an entry that is not committed, so any of those must have it too.
// The tolerance leaves out a blob whose row says that it is lost. Probe judges that report.
func (w *world) Gaps() map[string]sim.Gap {
	gaps, d := map[string]sim.Gap{}, w.head.inForce.newest()
	for _, b := range w.head.state.live() {
		drops := func(e *entry) bool {
			later := e.state.blobs[string(b.Ref.ID[:])]
			return later == nil || later.Trashed || later.Lost
		}
		if b.Lost || slices.ContainsFunc(w.undecided, drops) {
			continue
		}
		lackers := fn.Filter(w.lackers(b), func(number int) bool { return !w.holds(d.predecessor(number), number, b.name) })
		gaps[b.name] = sim.Gap{Tolerance: d.layout(b.Ref.Layout).tolerance, Lacking: fn.Map(lackers, d.at)}
	}
	if !w.ShapeInDoubt() {
		for _, voters := range w.head.inForce.voters {
			forgetful := fn.Filter(voters.members(), func(at pool.Location) bool {
				term, _ := w.standing(at)
				return term == ""
			})
			// A read quorum must be left.
			gaps[fmt.Sprint("the log of epoch ", voters.Epoch)] = sim.Gap{Tolerance: voters.quorum() - 1, Lacking: forgetful}
		}
	}
	return gaps
}

// Needs allows for an entry that ends a drain and is not committed: the shards have been copied before it was sent.
func (w *world) Needs(at pool.Location) string {
	for _, voters := range w.head.inForce.voters {
		if slices.Contains(voters.members(), at) {
			return fmt.Sprintf("it votes after %s", w.head.ID)
		}
	}
	for _, b := range w.head.state.live() {
		for _, number := range w.lackers(b) {
			endsDrain := func(e *entry) bool { return len(e.state.fill(number).Drained) == 0 }
			isDraining := !endsDrain(w.head) && !slices.ContainsFunc(w.undecided, endsDrain)
			if isDraining && w.head.inForce.newest().predecessor(number) == at && w.holds(at, number, b.name) {
				return "its successor has yet to get " + b.name
			}
		}
	}
	return ""
}
