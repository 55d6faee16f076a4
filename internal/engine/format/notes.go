package format

import (
	"fmt"
	"time"
)

// Notes are JSON files that jobs leave on every member, and overwrite. Losing one costs
// time and no data. Those in ScrubsDir and JobsDir are for status too, and those in SharesDir only for workers.

// MaxNoteSize is ample for the bounds of 256 workers.
const MaxNoteSize = 4 << 20

// Usage is what a pool holds.
type Usage struct {
	// Objects and Bytes are those that clients see.
	Objects int64 `json:"objects"`
	Bytes   int64 `json:"bytes"`
	// Noncurrent versions have NoncurrentBytes, and are not among those.
	Noncurrent      int64 `json:"noncurrent,omitempty"`
	NoncurrentBytes int64 `json:"noncurrentBytes,omitempty"`
	// Packed counts those of the objects that are in packs.
	Packed int64 `json:"packed,omitempty"`
	// StoredBytes are on the members when all are complete. GarbageBytes is the part that no version uses.
	StoredBytes  int64 `json:"storedBytes"`
	GarbageBytes int64 `json:"garbageBytes"`
	// Time is that of the last change.
	Time time.Time `json:"time"`
}

func (s Share) String() string { return fmt.Sprintf("%d.%d", s.Worker, s.Workers) }
