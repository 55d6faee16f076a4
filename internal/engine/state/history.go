package state

// An Actor is who sends a command.
type Actor struct {
	// Name is a client's access key, or a job's name.
	Name    string `cbor:"1,keyasint,omitempty"`
	Address string `cbor:"2,keyasint,omitempty"`
	// OnlyAdds has every command refused that would destroy a version, or change another actor's upload.
	OnlyAdds bool `cbor:"3,keyasint,omitempty"`
}

// An Action is a kind of change. The texts are stored, and never change.
type Action string

// The actions. Deleted destroys a version, and Hid adds a delete marker.
const (
	Put              Action = "put"
	Copied           Action = "copy"
	Recalled         Action = "restore"
	Deleted          Action = "delete"
	Hid              Action = "delete-marker"
	Tagged           Action = "tag"
	ChangedLock      Action = "lock"
	CreatedBucket    Action = "create-bucket"
	ConfiguredBucket Action = "configure-bucket"
	DeletedBucket    Action = "delete-bucket"
)

// A Change is one row of the history, which has all that clients could see change, by time.
type Change struct {
	Time int64 `cbor:"1,keyasint"`
	// Entry is the index of the one that made it.
	Entry  uint64 `cbor:"2,keyasint"`
	By     Actor  `cbor:"3,keyasint,omitzero"`
	Action Action `cbor:"4,keyasint"`
	Bucket string `cbor:"5,keyasint"`
	Name   string `cbor:"6,keyasint,omitempty"`
	// Version is as in a Result.
	Version uint64 `cbor:"7,keyasint,omitempty"`
	Size    int64  `cbor:"8,keyasint,omitempty"`
	Detail  string `cbor:"9,keyasint,omitempty"`
}

// History has the changes from a time on.
func (s State) History(from int64) *Cursor[Change] {
	return scan[Change](s.Rows, historySpace, "", ordered(uint64(max(0, from))))
}

func (tx *tx) record(c Change) {
	if tx.importing() {
		return
	}
	c.Time, c.Entry, c.By = tx.now, tx.at.Index, Actor{Name: tx.by.Name, Address: tx.by.Address}
	tx.put(historySpace+ordered(uint64(c.Time))+ordered(tx.newStamp()), c)
}

// recordVersion also tells the sender which version it was.
func (tx *tx) recordVersion(action Action, k Key, o *Object) {
	tx.result.Marker = o.Marker
	if tx.bucket(k.Bucket).Versioning != "" {
		tx.result.Version = o.ID()
	}
	tx.record(Change{Action: action, Bucket: k.Bucket, Name: k.Name, Version: tx.result.Version, Size: o.Size})
}

// forgottenAtOnce bounds the entry of a Forget.
const forgottenAtOnce = 20_000

// Forget removes the oldest changes from the history, of those before a time.
type Forget struct {
	Before int64 `cbor:"1,keyasint"`
}

func (c *Forget) run(tx *tx) Refusal {
	history, upkeep := tx.before.History(0), tx.upkeep()
	for range forgottenAtOnce {
		name, change, err := history.Next(tx.ctx)
		require(err)
		if change == nil || change.Time >= c.Before {
			break
		}
		tx.delete(historySpace + name)
		upkeep.HistoryFrom = max(upkeep.HistoryFrom, change.Time)
	}
	tx.put(upkeepKey, upkeep)
	return accepted
}
