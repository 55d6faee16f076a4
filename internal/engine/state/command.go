package state

import (
	"context"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
)

// A Command is one atomic change. Besides Basis and By, exactly one field is set. It is plain data, since it may be sent to the leader.
type Command struct {
	// Basis, unless it is zero, is an entry from before the sender looked at the members. What it saw there says nothing
	// of members that were restored since, so the command is then refused. So it is if the log does not have that entry.
	Basis files.EntryID `cbor:"100,keyasint,omitzero"`
	By    Actor         `cbor:"101,keyasint,omitzero"`

	CreateBucket *CreateBucket `cbor:"1,keyasint,omitempty"`
	DeleteBucket *DeleteBucket `cbor:"2,keyasint,omitempty"`
	Configure    *Configure    `cbor:"3,keyasint,omitempty"`

	PutObject    *PutObject    `cbor:"10,keyasint,omitempty"`
	DeleteObject *DeleteObject `cbor:"11,keyasint,omitempty"`
	SetTags      *SetTags      `cbor:"12,keyasint,omitempty"`
	Move         *Move         `cbor:"13,keyasint,omitempty"`
	SetLock      *SetLock      `cbor:"14,keyasint,omitempty"`
	SetDismissal *SetDismissal `cbor:"19,keyasint,omitempty"`

	CreateUpload   *CreateUpload   `cbor:"20,keyasint,omitempty"`
	PutPart        *PutPart        `cbor:"21,keyasint,omitempty"`
	CompleteUpload *CompleteUpload `cbor:"22,keyasint,omitempty"`
	AbortUpload    *AbortUpload    `cbor:"23,keyasint,omitempty"`

	Recode   *Recode   `cbor:"33,keyasint,omitempty"`
	Assess   *Assess   `cbor:"30,keyasint,omitempty"`
	Rejoin   *Rejoin   `cbor:"31,keyasint,omitempty"`
	Refilled *Refilled `cbor:"32,keyasint,omitempty"`

	RaiseFloor *RaiseFloor `cbor:"40,keyasint,omitempty"`
	Discard    *Discard    `cbor:"41,keyasint,omitempty"`
	Purge      *Purge      `cbor:"42,keyasint,omitempty"`
	Halt       *Halt       `cbor:"43,keyasint,omitempty"`
	Restore    *Restore    `cbor:"44,keyasint,omitempty"`
	Condemn    *Condemn    `cbor:"45,keyasint,omitempty"`
	Forget     *Forget     `cbor:"46,keyasint,omitempty"`
	Revive     *Revive     `cbor:"49,keyasint,omitempty"`

	Lead        *Lead        `cbor:"50,keyasint,omitempty"`
	Flush       *Flush       `cbor:"51,keyasint,omitempty"`
	Merge       *Merge       `cbor:"52,keyasint,omitempty"`
	Reconfigure *Reconfigure `cbor:"53,keyasint,omitempty"`
}

func (c Command) run(tx *tx) Refusal {
	switch {
	case c.Basis.Index > 0 && !tx.continues(c.Basis):
		return Outdated
	case c.CreateBucket != nil:
		return c.CreateBucket.run(tx)
	case c.DeleteBucket != nil:
		return c.DeleteBucket.run(tx)
	case c.Configure != nil:
		return c.Configure.run(tx)
	case c.PutObject != nil:
		return c.PutObject.run(tx)
	case c.DeleteObject != nil:
		return c.DeleteObject.run(tx)
	case c.SetTags != nil:
		return c.SetTags.run(tx)
	case c.SetLock != nil:
		return c.SetLock.run(tx)
	case c.SetDismissal != nil:
		return c.SetDismissal.run(tx)
	case c.Move != nil:
		return c.Move.run(tx)
	case c.CreateUpload != nil:
		return c.CreateUpload.run(tx)
	case c.PutPart != nil:
		return c.PutPart.run(tx)
	case c.CompleteUpload != nil:
		return c.CompleteUpload.run(tx)
	case c.AbortUpload != nil:
		return c.AbortUpload.run(tx)
	case c.Recode != nil:
		return c.Recode.run(tx)
	case c.Assess != nil:
		return c.Assess.run(tx)
	case c.Rejoin != nil:
		return c.Rejoin.run(tx)
	case c.Refilled != nil:
		return c.Refilled.run(tx)
	case c.RaiseFloor != nil:
		return c.RaiseFloor.run(tx)
	case c.Discard != nil:
		return c.Discard.run(tx)
	case c.Condemn != nil:
		return c.Condemn.run(tx)
	case c.Forget != nil:
		return c.Forget.run(tx)
	case c.Purge != nil:
		return c.Purge.run(tx)
	case c.Halt != nil:
		return c.Halt.run(tx)
	case c.Restore != nil:
		return c.Restore.run(tx)
	case c.Revive != nil:
		return c.Revive.run(tx)
	case c.Lead != nil:
		return c.Lead.run(tx)
	case c.Flush != nil:
		return c.Flush.run(tx)
	case c.Merge != nil:
		return c.Merge.run(tx)
	case c.Reconfigure != nil:
		return c.Reconfigure.run(tx)
	}
	return Malformed
}

// A Refusal says why a command changed nothing. The texts are stored, and never change.
type Refusal string

const (
	accepted Refusal = ""

	NoBucket        Refusal = "no such bucket"
	BucketExists    Refusal = "the bucket already exists"
	BucketNotEmpty  Refusal = "the bucket is not empty"
	NoKey           Refusal = "no such key"
	NoUpload        Refusal = "no such upload"
	Locked          Refusal = "the version is locked"
	NoLocking       Refusal = "the bucket has no object lock"
	NeedsVersioning Refusal = "object lock needs versioning to be enabled"
	OverQuota       Refusal = "the bucket would be over its quota"
	// WouldDestroy: see Actor.OnlyAdds.
	WouldDestroy Refusal = "it would destroy a version"
	// Dismissed: see PutObject.Overrules.
	Dismissed Refusal = "a client has deleted or replaced the key's copy"
	// Changed: what the command was made from is no longer current. Look again.
	Changed Refusal = "it has changed meanwhile"
	// Gone: the command names something that is in the trash, below the floor, or from before a restore.
	Gone Refusal = "its bytes were given up meanwhile"
	// Outdated: see Command.Basis.
	Outdated Refusal = "a restore was accepted meanwhile"
	// TooFewShards: members have lost their shards of a blob since it was written.
	TooFewShards Refusal = "too few members still have its shards"
	// Halted: nothing is deleted while the pool may have gone back in time.
	Halted Refusal = "deleting is halted"
	// Unreadable: a table that the command needs could not be read.
	Unreadable Refusal = "a table cannot be read"
	Malformed  Refusal = "the command is malformed"
)

func (r Refusal) Error() string { return string(r) }

// A Result is what came of a command.
type Result struct {
	Refusal Refusal `cbor:"1,keyasint,omitempty"`
	// Version is the ID of the version that it has added, changed or removed, if the bucket has had versioning. That may be a delete Marker.
	Version uint64 `cbor:"2,keyasint,omitempty"`
	Marker  bool   `cbor:"3,keyasint,omitempty"`
}

// Err returns the refusal, or nil.
func (r Result) Err() error {
	if r.Refusal == accepted {
		return nil
	}
	return r.Refusal
}

// An Effect is what a command has done.
type Effect struct {
	Result
	// Rows are sorted.
	Rows []rows.Row
	// Checkpoint is nil unless it has changed.
	Checkpoint *Checkpoint
}

// Apply runs a command for the entry at, whose time is now in Unix milliseconds, and returns the next state.
// If a table cannot be read it fails, and the effect is a refusal.
func Apply(ctx context.Context, s State, at files.EntryID, now int64, c Command) (State, Effect, error) {
	tx := newTx(ctx, s, at, now, c)
	var refusal Refusal
	if err := attempt(func() { refusal = c.run(tx) }); err != nil {
		return s, Effect{Result: Result{Refusal: Unreadable}}, err
	}
	if refusal != accepted {
		return s, Effect{Result: Result{Refusal: refusal}}, nil
	}
	if tx.sums != nil {
		tx.put(totalsKey, tx.sums)
	}
	for name, bucket := range tx.buckets {
		if bucket != nil {
			tx.put(bucketKey(name), bucket)
		}
	}
	effect := Effect{Result: tx.result, Rows: tx.sorted(), Checkpoint: tx.checkpoint}
	s.Rows, s.ancestor = s.Rows.With(effect.Rows), c.Basis
	if tx.checkpoint != nil {
		s.Checkpoint = *tx.checkpoint
	}
	return s, effect, nil
}

// Rehearse fetches the rows that a command would read, but for the one of its Basis.
func Rehearse(ctx context.Context, s State, now int64, c Command) error {
	s.ancestor = c.Basis
	tx := newTx(ctx, s, s.At, now, c)
	return attempt(func() { _ = c.run(tx) }) // a refusal shows again in its turn
}
