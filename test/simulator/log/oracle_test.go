//go:build simulator

package log_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/bythebook"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// theLog is the subject of the oracle's violations, which are told with the story of every entry.
const theLog = "the log"

// The oracle works out the log from what members are given, and judges every entry and
// every deletion as it arrives. It shares no code with the engine. All of it needs the lock.
type oracle struct {
	// book opens the entries of an encrypted pool.
	book   *bythebook.Pool
	unread []func() error
	// files are by their names beneath the data directories.
	files       map[string]*file
	entries     map[entryID]*entry
	descriptors map[string]*descriptor
	// codes has the first that was seen with each ID.
	codes map[int]*storedCode
	// head is the last committed entry, and undecided has those that are above it.
	head      *entry
	undecided []*entry
	// oldRecords are those that the older processes left.
	oldRecords []memory.File
	// oldObjects are those of the older pool after each act.
	oldObjects []map[string][]byte
	// leapt is set while all clocks are ahead, when only current rows are safe.
	leapt bool
}

// A file is an entry, a table, or all the shards of a blob.
type file struct {
	entry *entry
	table []byte
	given map[pool.Location]bool
	// neededBy is the highest entry whose view needs it.
	neededBy *entry
	deleter  *process
}

func (w *world) file(name string) *file {
	if w.files[name] == nil {
		insert(&w.files, name, &file{given: map[pool.Location]bool{}})
	}
	return w.files[name]
}

// headAt is the last of the log's entries that a quorum had been given by a time, or the first if there was none.
func (w *world) headAt(then time.Time) *entry {
	e := w.head
	for e.parent != nil && (e.spread.IsZero() || e.spread.After(then)) {
		e = e.parent
	}
	return e
}

func (w *world) SawPut(by *process, at pool.Location, name string, data []byte) {
	if err := w.learn(by, at, name, data); err != nil {
		w.Violate(theLog, "%s gives %s to %s: %v", by.Name, name, at.Bucket, err)
	}
	if w.cue != nil && w.cue(by, at, name) {
		w.cue = nil
	}
}

func (w *world) learn(by *process, at pool.Location, name string, data []byte) (err error) {
	if w.Config.Encryption != nil && w.book == nil {
		return w.awaitKey(by, at, name, data)
	}
	if !w.IsData(name) {
		return nil
	}
	f := w.file(dataName(name))
	f.given[at] = true
	if f.table == nil && strings.HasPrefix(dataName(name), tablesDir) {
		f.table = data
	}
	if !w.IsCommit(name) {
		return nil
	}
	if f.entry == nil {
		f.entry, err = w.decode(dataName(name), data)
		if err != nil {
			return err
		}
		w.Logf(theLog, "%s sends %s, dated %s from now, after a checkpoint at %d",
			by.Name, f.entry.ID, time.Until(time.UnixMilli(f.entry.Time)).Round(time.Second), f.entry.inForce.Through)
		if err := w.admit(f.entry); err != nil {
			return err
		}
	}
	if !bytes.Equal(f.entry.sealed, data) {
		return fmt.Errorf("%s has two bodies", f.entry.ID)
	}
	if f.entry.spread.IsZero() && f.entry.isQuorum(func(at pool.Location) bool { return f.given[at] }) {
		f.entry.spread = time.Now()
	}
	return w.count(f.entry, at)
}

// awaitKey puts a new pool's first entry aside, since the descriptor that opens it is written later.
func (w *world) awaitKey(by *process, at pool.Location, name string, data []byte) (err error) {
	if !strings.Contains(name, "/epoch.") {
		w.unread = append(w.unread, func() error { return w.learn(by, at, name, data) })
		return nil
	}
	w.book, err = bythebook.Open(data, w.Config.Encryption.Key.Bytes())
	for i := 0; i < len(w.unread) && err == nil; i++ {
		err = w.unread[i]()
	}
	return err
}

// admit judges an entry when it is first sent.
func (w *world) admit(e *entry) error {
	insert(&w.entries, e.ID, e)
	for _, name := range e.needs() {
		f := w.file(name)
		if f.neededBy == nil || e.ID.compare(f.neededBy.ID) > 0 {
			f.neededBy = e
		}
	}
	head := w.head
	isAbove := head == nil || e.ID.compare(head.ID) > 0
	if isAbove {
		w.undecided = append(w.undecided, e)
	}
	switch {
	case e.overrules():
		return nil
	case isAbove && head != nil && !e.descendsFrom(head):
		return fmt.Errorf("the log forks: %s does not continue %s, which is committed", e.ID, head.ID)
	case e.parent == nil:
		return nil
	case e.parent.ID.Ballot == e.ID.Ballot && e.parent.committed.IsZero():
		return fmt.Errorf("its leader goes on, although %s is not committed", e.parent.ID)
	case e.parent.spread.IsZero():
		return fmt.Errorf("its parent, %s, was not given to a quorum", e.parent.ID)
	}
	return nil
}

func (e *entry) isQuorum(counts func(at pool.Location) bool) bool {
	return !slices.ContainsFunc(e.inForce.voters, func(d *descriptor) bool { return !d.hasQuorum(counts) })
}

// count takes a member's vote. An entry is committed once a quorum holds it, each of which took it
// as a witness with no higher ballot, and is still in that term. Its leader may never learn of that.
func (w *world) count(e *entry, at pool.Location) error {
	if !e.committed.IsZero() {
		return nil
	}
	term, highest := w.standing(at)
	if term != "" && highest.compare(e.ID.Ballot) <= 0 {
		insert(&e.accepted, at, term)
	}
	stillCounts := func(at pool.Location) bool {
		_, inTerm := w.Cloud.At(at).File(e.accepted[at])
		return inTerm
	}
	if !e.overrules() && !e.isQuorum(stillCounts) {
		return nil
	}
	e.committed = time.Now()
	return w.commit(e)
}

// standing returns a join mark of a member, or "" if it is no witness, and its highest ballot.
func (w *world) standing(at pool.Location) (term string, highest ballot) {
	var joins []string
	for _, f := range w.Cloud.At(at).Beneath(controlDir) {
		if w.IsForeign(f.Name) {
			continue
		}
		if b, ok := parseBallot(f.Name); ok {
			highest = b
		}
		if strings.HasPrefix(f.Name, controlDir+"joined.") {
			joins = append(joins, f.Name)
		}
		if mark, ok := strings.CutPrefix(f.Name, controlDir+"witness."); ok {
			nonce, _, _ := strings.Cut(mark, ".")
			if slices.ContainsFunc(joins, func(join string) bool { return strings.HasSuffix(join, nonce) }) {
				term = joins[0]
			}
		}
	}
	return term, highest
}

func (w *world) commit(e *entry) error {
	head := w.head
	if head != nil && e.ID.compare(head.ID) < 0 {
		if head.descendsFrom(e) || e.ID.Ballot.compare(head.inForce.Restored) < 0 {
			return nil
		}
		return fmt.Errorf("the log forks: %s is committed after %s, which does not continue it", e.ID, head.ID)
	}
	w.head = e
	if head == nil || !slices.Equal(e.inForce.voters, head.inForce.voters) {
		w.Follow(e.inForce.shape())
		w.Logf("", "epoch %d has the members %v and %d codes; both quorums are needed: %t", e.inForce.newest().Epoch, w.Shape.Seats, len(w.Shape.Codes), w.Shape.Joint)
	}
	w.undecided = slices.DeleteFunc(w.undecided, func(other *entry) bool { return other.ID.compare(e.ID) <= 0 })
	w.tally(e)
	w.Logf(theLog, "%s is committed", e.ID)
	for _, higher := range w.undecided {
		if !higher.descendsFrom(e) && !higher.overrules() {
			return fmt.Errorf("the log forks: %s is committed, and %s does not continue it", e.ID, higher.ID)
		}
	}
	if e.overrules() {
		for _, f := range w.files {
			f.deleter = nil
		}
	}
	for _, name := range e.needs() {
		if deleter := w.files[name].deleter; deleter != nil {
			return fmt.Errorf("it needs %s, which %s has deleted", name, deleter.Name)
		}
	}
	return errors.Join(w.checkGiven(e), w.requireUnrefused(e))
}

// checkGiven requires that each blob's row says who lacks it, and that each file of the log was given to a quorum of those that decide.
func (w *world) checkGiven(e *entry) error {
	d := e.inForce.newest()
	for _, b := range e.state.live() {
		given, l := w.files[b.name].given, d.layout(b.Ref.Layout)
		if len(given) < l.quorum {
			return fmt.Errorf("it names %s, which only %d members were given", b.name, len(given))
		}
		for _, number := range l.numbers {
			if at := d.at(number); !given[at] && !b.Lacking.has(number) && !b.Damaged.has(number) && !e.state.fill(number).Refilling {
				return fmt.Errorf("%s was never given %s, and no row says so", at.Bucket, b.name)
			}
		}
	}
	for _, name := range e.logFiles() {
		given := w.files[name].given
		// While there are two sets, the log is being copied from the former.
		if !e.inForce.voters[0].hasQuorum(func(at pool.Location) bool { return given[at] }) && e.ID.Ballot != e.inForce.Restored {
			return fmt.Errorf("it needs %s, which no quorum of its members was given", name)
		}
	}
	return nil
}

func (w *world) JudgeDelete(by *process, at pool.Location, name string) {
	if b, isBallot := parseBallot(name); isBallot {
		term, highest := w.standing(at)
		if term != "" && b == highest {
			w.Violate(theLog, "%s deletes %s, the highest ballot of %s", by.Name, name, at.Bucket)
		}
	}
	if !w.IsData(name) && !isOldRecord(name) {
		return
	}
	if w.head == nil {
		w.Violate(theLog, "%s deletes %s from %s before the log has begun", by.Name, name, at.Bucket)
		return
	}
	// Whatever is above a committed entry may have been looked at since, or may yet be committed.
	oldestInUse := w.headAt(time.Now().Add(-w.Config.Grace / 2))
	if w.leapt {
		oldestInUse = w.head
	}
	if isOldRecord(name) {
		w.Tally[oldRecordDeleted]++
		if oldestInUse.state.keepsOldRecords() {
			w.Violate(theLog, "%s deletes %s from %s, but %s keeps the older format's records", by.Name, name, at.Bucket, oldestInUse.ID)
		}
		return
	}
	f := w.file(dataName(name))
	f.deleter = by
	w.Tally[deletionOf(name)]++
	if f.neededBy != nil && f.neededBy.ID.compare(oldestInUse.ID) >= 0 {
		w.Violate(theLog, "%s deletes %s from %s, but %s needs it, and the head is %s", by.Name, name, at.Bucket, f.neededBy.ID, w.head.ID)
	}
	if w.isRecallable(dataName(name)) {
		w.Violate(theLog, "%s deletes %s from %s, which is not condemned, and can still be recalled", by.Name, name, at.Bucket)
	}
}

// isRecallable is true of a blob in the trash until it is condemned.
func (w *world) isRecallable(name string) bool {
	for _, t := range w.head.state.trash {
		if t.Blob != nil && !t.Condemned && t.Blob.name() == name {
			return true
		}
	}
	return false
}

// lacking returns the positions whose members do not have a file now, and cannot be thought to.
func (w *world) lacking(name string) (positions []int) {
	for position := range w.N {
		stored := w.root(position) + name
		if _, held := w.Member(position).File(stored); !held && !w.IsSilentlyLost(stored) {
			positions = append(positions, position)
		}
	}
	return positions
}

// incomplete returns, in order, the blobs whose rows say that some member needs them.
func (w *world) incomplete() []*blobRow {
	return byName(slices.DeleteFunc(w.head.state.live(), (*blobRow).complete))
}

func byName(blobs []*blobRow) []*blobRow {
	slices.SortFunc(blobs, func(a, b *blobRow) int { return strings.Compare(a.name, b.name) })
	return blobs
}

func (w *world) Incomplete() bool { return len(w.incomplete()) > 0 }

// SortByWorth puts first those that have their shards of some incomplete blob.
func (w *world) SortByWorth(order []int) {
	blobs := w.incomplete()
	if len(blobs) == 0 {
		return
	}
	lacking := w.lacking(sim.Pick(w.Random, blobs...).name)
	others := slices.DeleteFunc(slices.Clone(order), func(position int) bool { return slices.Contains(lacking, position) })
	copy(order, slices.Concat(others, lacking))
}

func (w *world) Recorded(spare pool.Location) bool {
	for _, d := range w.descriptors {
		if slices.Contains(d.members(), spare) {
			return true
		}
	}
	return false
}
