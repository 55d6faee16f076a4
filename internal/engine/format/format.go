// Package format is the names and bytes on a member that all formats share, as docs/internals/format.md gives them.
// It does no I/O. Foreign files are passed over, and bytes that fail their checksum are ErrDamaged.
package format

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"time"
)

// Limits, as in S3.
const (
	MaxKeyLength    = 1024
	MaxObjectSize   = 5 << 40
	MaxPartNumber   = 10_000
	MaxBucketLength = 63
)

// InlineLimit is the largest object that is kept in its row.
const InlineLimit = 4 << 10

var (
	// ErrInvalid is a name, size, range or part number outside the limits.
	ErrInvalid = errors.New("invalid argument")
	// ErrFormat is a stored format that this release does not know.
	ErrFormat = errors.New("unknown format version")
	// ErrDamaged marks stored bytes that are not what was written.
	ErrDamaged = errors.New("damaged")
)

// Everything on a member is under one of these. The control directory sorts
// first, so that a recursive delete disqualifies the member before it takes data.
const (
	RootDir    = "lrcpool/"
	ControlDir = RootDir + "control/"
	DataPrefix = RootDir + "pool-"

	ProbesDir = "probes/"
	ScrubsDir = "scrubs/"
	SharesDir = "shares/"
	JobsDir   = "jobs/"
	// Only formats 1 and 2 wrote in these.
	RecordsDir = "records/"
	ShardsDir  = "shards/"
	PendingDir = "pending/"
)

// DataDir names the pool and the position, so that a bucket mistaken for
// another has nothing that could be read or overwritten in its place.
func DataDir(poolID string, position int) string {
	return fmt.Sprintf("%s%s-%d/", DataPrefix, poolID, position)
}

func Random64() uint64 {
	var raw [8]byte
	_, _ = rand.Read(raw[:]) // never fails
	return binary.BigEndian.Uint64(raw[:])
}

func Hex64(value uint64) string { return fmt.Sprintf("%016x", value) }

const idLength = 32

// NewID is unique, and sorts roughly by time.
func NewID(now time.Time) string { return Hex64(uint64(max(0, now.UnixNano()))) + Hex64(Random64()) }

// InheritedSuffix ends the nonce of a member that had data when it joined: it was restored, moved, or is being wiped from the top.
const InheritedSuffix = "1"

// Inherited reports whether a join mark's nonce has that suffix.
func Inherited(nonce string) bool { return len(nonce) > idLength }

// TimeOfID is the time that NewID was given, or 1970 for any other text.
func TimeOfID(id string) time.Time {
	nanoseconds, _ := strconv.ParseInt(id[:min(len(id), 16)], 16, 64)
	return time.Unix(0, nanoseconds)
}
