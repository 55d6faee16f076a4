//go:build simulator

package log_test

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
)

// An entry is one that some member has been given, with all that follows from it.
type entry struct {
	ID         entryID     `cbor:"1,keyasint"`
	Time       int64       `cbor:"2,keyasint"`
	Lineage    []entryID   `cbor:"4,keyasint"`
	Rows       []row       `cbor:"5,keyasint"`
	Checkpoint *checkpoint `cbor:"7,keyasint"`

	name   string
	sealed []byte
	parent *entry
	// inForce is its own checkpoint, or the last one before it.
	inForce *checkpoint
	state   state
	// model is that of the driver's own buckets, after their changes in it.
	model   model
	changes []*change

	// accepted has the join marks of the witnesses that took it before any higher ballot.
	accepted map[pool.Location]string
	// committed is when a quorum of those first held it at once, if it ever did.
	committed time.Time
	// spread is when a quorum had been given it, under whatever ballots. No look shows its parent from then on.
	spread time.Time
}

type checkpoint struct {
	Through uint64 `cbor:"1,keyasint"`
	Runs    []struct {
		Tables []struct {
			ID fileID `cbor:"1,keyasint"`
		} `cbor:"1,keyasint"`
	} `cbor:"2,keyasint"`
	Descriptor []byte `cbor:"3,keyasint"`
	Former     []byte `cbor:"5,keyasint"`
	Restored   ballot `cbor:"6,keyasint"`

	tables []string
	// voters has the former descriptor, if its members still count, and then the one in force.
	voters []*descriptor
}

func (c *checkpoint) newest() *descriptor { return c.voters[len(c.voters)-1] }

// decode reads an entry that has not been seen before. It needs the lock.
func (w *world) decode(name string, sealed []byte) (*entry, error) {
	content, err := w.unseal(name, sealed)
	if err != nil {
		return nil, err
	}
	e := &entry{name: name, sealed: sealed}
	if err := decoding.Unmarshal(content, e); err != nil {
		return nil, err
	}
	if e.ID.Index > 1 {
		e.parent = w.entries[e.parentID()]
		if e.parent == nil {
			return nil, fmt.Errorf("no member was given its parent, %s", e.parentID())
		}
		e.inForce, e.state = e.parent.inForce, e.parent.state
	}
	if e.Checkpoint != nil {
		e.inForce = e.Checkpoint
		if err := w.expand(e.Checkpoint); err != nil {
			return nil, err
		}
	}
	// An imported pool's log begins with tables.
	if e.parent == nil {
		e.state, err = w.stateOf(e.inForce)
		if err != nil {
			return nil, err
		}
	}
	e.state, err = e.state.with(e.Rows)
	if !w.rowsMislaid {
		err = errors.Join(err, e.state.audit())
	}
	return e, errors.Join(err, e.judgeCopies(), w.judgeShape(e), w.replay(e))
}

func (w *world) unseal(name string, sealed []byte) ([]byte, error) {
	const checksum = 16
	if w.book == nil {
		return sealed[:len(sealed)-checksum], nil
	}
	return w.book.File(name, sealed)
}

func (e *entry) parentID() entryID {
	for _, first := range slices.Backward(e.Lineage) {
		if first.Index < e.ID.Index {
			return entryID{Ballot: first.Ballot, Index: e.ID.Index - 1}
		}
	}
	return entryID{}
}

func (w *world) expand(c *checkpoint) error {
	for _, run := range c.Runs {
		for _, table := range run.Tables {
			c.tables = append(c.tables, tablesDir+table.ID.String())
		}
	}
	for _, stored := range [][]byte{c.Former, c.Descriptor} {
		if stored == nil {
			continue
		}
		d, err := w.readDescriptor(stored)
		if err != nil {
			return err
		}
		c.voters = append(c.voters, d)
	}
	return nil
}

// overrules is true of the deliberate step, which needs no quorum and may give up committed entries.
func (e *entry) overrules() bool {
	return e.parent != nil && e.inForce.Restored != e.parent.inForce.Restored
}

func (e *entry) descendsFrom(ancestor *entry) bool {
	for e != nil && e.ID.Index > ancestor.ID.Index {
		e = e.parent
	}
	return e == ancestor
}

// logFiles returns its tables and its tail.
func (e *entry) logFiles() []string {
	names := slices.Clone(e.inForce.tables)
	for earlier := e; earlier != nil && earlier.ID.Index > e.inForce.Through; earlier = earlier.parent {
		names = append(names, earlier.name)
	}
	return names
}

// needs returns the files without which its view cannot be read: the log's, and the blobs.
func (e *entry) needs() []string {
	names := e.logFiles()
	for _, b := range e.state.live() {
		names = append(names, b.name)
	}
	return names
}
