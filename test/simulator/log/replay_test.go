//go:build simulator

package log_test

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// The driver's own buckets need no search for an order: each request has an address of its own, and so the history says
// which took effect, and when. The model replays that, entry by entry. It must accept each change, and then equal the rows.

// clockSlack is how far an entry's time may be from the right one.
const clockSlack = 10 * time.Second

// A change is a row of the history.
type change struct {
	Time  int64  `cbor:"1,keyasint"`
	Entry uint64 `cbor:"2,keyasint"`
	By    struct {
		Name    string `cbor:"1,keyasint"`
		Address string `cbor:"2,keyasint"`
	} `cbor:"3,keyasint"`
	Action  string `cbor:"4,keyasint"`
	Bucket  string `cbor:"5,keyasint"`
	Key     string `cbor:"6,keyasint"`
	Version uint64 `cbor:"7,keyasint"`

	stamp uint64
	// uploading is the least that its bucket's open uploads had.
	uploading int64
	// model and answer are those after it.
	model  model
	answer string
}

func (c *change) moment() moment { return moment{c.Time, spellID(c.Version), c.stamp, c.uploading} }

// A call is a request that has been sent.
type call struct {
	*request
	sender, address string
	began           time.Time
	// earliest is an entry that its answer must take into account.
	earliest *entry
	// entries have it in their history. They must be on different branches.
	entries []*entry
	refused bool
}

// A ledger has what the replay needs besides the entries. It needs the lock.
type ledger struct {
	// calls are by address, and uploads by the upload's ID.
	calls, uploads map[string]*call
	restorations   []*restoration
	// sent has all entries, in the order in which they were first sent.
	sent []*entry
	// acknowledged is the highest entry from which a call has had its answer.
	acknowledged *entry
}

var actions = map[string][]string{
	"put": {"put"}, "copy": {"copy"}, "delete": {"delete", "delete-marker"}, "tag": {"tag"}, "retain": {"lock"}, "hold": {"lock"},
	"create": {"create-bucket"}, "drop": {"delete-bucket"},
	"version": {"configure-bucket"}, "default": {"configure-bucket"}, "quota": {"configure-bucket"}, "rules": {"configure-bucket"},
}

// replay gives a new entry its model. It needs the lock.
func (w *world) replay(e *entry) error {
	w.sent = append(w.sent, e)
	if e.parent == nil {
		return nil
	}
	e.model = e.parent.model
	if err := w.readChanges(e); err != nil {
		return err
	}
	touched := map[string]bool{}
	for _, c := range e.changes {
		if err := w.replayChange(e, c); err != nil {
			return fmt.Errorf("%s of %s/%s, version %s, by %v: %w", c.Action, c.Bucket, c.Key, spellID(c.Version), c.By, err)
		}
		e.model, touched[c.Bucket] = c.model, true
	}
	for _, r := range e.Rows {
		if name, _, _ := strings.Cut(r.Key[1:], "\x00"); strings.ContainsAny(r.Key[:1], "bfovy") && isOwn(name) {
			touched[name] = true
		}
	}
	for name := range touched {
		if stored := e.state.bucket(name); !stored.equal(e.model[name]) {
			return fmt.Errorf("the rows of %s are\n%v\nand its history makes\n%v", name, stored, e.model[name])
		}
	}
	return w.replayUploads(e)
}

// readChanges keeps those of the driver's own buckets. It also judges what the history forgets.
func (w *world) readChanges(e *entry) error {
	latest := time.Now().Add(clockSlack).UnixMilli()
	for _, r := range e.Rows {
		if r.Key[0] != 'e' {
			continue
		}
		if r.Deleted {
			w.Tally[changeForgotten]++
			if age := latest - int64(binary.BigEndian.Uint64([]byte(r.Key[1:]))); age < historyKept.Milliseconds() && !w.leapt {
				return fmt.Errorf("it forgets a change after %d ms", age)
			}
			continue
		}
		c := &change{stamp: binary.BigEndian.Uint64([]byte(r.Key[9:]))}
		if err := decoding.Unmarshal(r.Value, c); err != nil {
			return err
		}
		// A time that is ahead would end retentions early.
		if c.Time != e.Time || c.Entry != e.ID.Index || c.Time > latest && !w.leapt {
			return fmt.Errorf("a change has the entry %d, and a time %s from now", c.Entry, time.Until(time.UnixMilli(c.Time)))
		}
		if isOwn(c.Bucket) {
			c.uploading = e.uploading(c.Bucket)
			e.changes = append(e.changes, c)
		}
	}
	return nil
}

func (w *world) replayChange(e *entry, c *change) error {
	sent := w.calls[c.By.Address]
	switch {
	case c.By.Name == "lrcpool restore":
		return w.replayRestore(e, c)
	case c.By.Name == "lrcpool restore, taking back":
		return w.replayTakingBack(e, c)
	case c.By.Name == "lrcpool collect":
		return w.replayExpiry(e.model, c)
	case sent == nil:
		return errors.New("nobody asked for it")
	case slices.ContainsFunc(sent.entries, e.descendsFrom):
		return errors.New("it takes effect twice")
	}
	sent.entries = append(sent.entries, e)
	if c.By.Name != sent.sender || c.Bucket != sent.bucket || c.Key != sent.key || !slices.Contains(actions[sent.verb], c.Action) {
		return fmt.Errorf("the request was %+v", *sent.request)
	}
	return c.follow(e.model, sent.request)
}

// follow requires that the model accepts a request, and names the version that the history does.
func (c *change) follow(m model, r *request) error {
	c.model, c.answer = m.apply(r, c.moment())
	if !strings.HasPrefix(c.answer, changes) || c.Key != "" && !strings.HasPrefix(c.answer, changes+" "+cmp.Or(spellID(c.Version), null)+" ") {
		return fmt.Errorf("the model says: %s", c.answer)
	}
	return nil
}

// requireUnrefused follows an entry's commit. It needs the lock.
func (w *world) requireUnrefused(e *entry) error {
	for _, c := range e.changes {
		if sent := w.calls[c.By.Address]; sent != nil && sent.refused {
			return fmt.Errorf("%s takes effect after it was refused", sent.address)
		}
	}
	return nil
}

// visible returns the latest entry that every answer from now on must take into account.
// The head's own leader may not know yet that it is committed. It needs the lock.
func (w *world) visible() *entry {
	if w.acknowledged == w.head || w.head.parent == nil {
		return w.head
	}
	return w.head.parent
}

// modelsSince returns every state from an entry on, on any branch. It needs the lock.
func (w *world) modelsSince(earliest *entry) []model {
	models := []model{earliest.model}
	for _, e := range w.sent[slices.Index(w.sent, earliest)+1:] {
		for _, c := range e.changes {
			if e.descendsFrom(earliest) {
				models = append(models, c.model)
			}
		}
	}
	return models
}

// judge requires that a call's answer is that of its one change in the log. If it has none, the model must give it at some moment of the call. It needs the lock.
func (w *world) judge(sent *call, answer string) error {
	if i := slices.IndexFunc(sent.entries, w.head.descendsFrom); i >= 0 {
		e := sent.entries[i]
		c := e.changes[slices.IndexFunc(e.changes, func(c *change) bool { return c.By.Address == sent.address })]
		if c.answer != answer || c.Time < sent.began.Add(-clockSlack).UnixMilli() {
			return fmt.Errorf("%s has it as %q, %s after it was sent", e.ID, c.answer, time.UnixMilli(c.Time).Sub(sent.began))
		}
		if e == w.head {
			w.acknowledged = e
		}
		return nil
	}
	// To delete nothing is a success.
	if sent.verb == "delete" && answer == done("", false) {
		answer = absent
	}
	if strings.HasPrefix(answer, changes) {
		return errors.New("the history does not have it")
	}
	sent.refused = true
	var allowed []string
	uploading := w.mostUploading(sent.bucket, sent.earliest)
	for _, m := range w.modelsSince(sent.earliest) {
		// One of its parts may have been refused.
		if sent.inParts && answer == overQuota && !m[sent.bucket].hasRoom(uploading) {
			return nil
		}
		for _, now := range []time.Time{sent.began.Add(-clockSlack), time.Now().Add(clockSlack)} {
			_, want := m.apply(sent.request, moment{now: now.UnixMilli(), id: "new", uploading: uploading})
			if want == answer {
				return nil
			}
			allowed = append(allowed, want)
		}
	}
	return fmt.Errorf("the model allows only %q", slices.Compact(allowed))
}

// history returns the changes of the driver's own buckets up to an entry, in the log's order.
func (e *entry) history() (all []*change) {
	for ; e != nil; e = e.parent {
		for _, c := range slices.Backward(e.changes) {
			all = append(all, c)
		}
	}
	slices.Reverse(all)
	return all
}
