package format

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// A Marker tells repair that a key may be incomplete. Every write leaves one
// before its record and removes it after the last member has answered. If its
// holders are lost, their refill walks every key and finds the gaps of the members in reach.
type Marker struct {
	// Dir is the body of the marker. Its name has only hash.
	Dir   Dir
	Hash  uint64
	Stamp Stamp
	// Lacking is empty until the outcome of the write is known.
	Lacking Positions
	Cause   cause
}

// A cause is why a marker was left.
type cause byte

const (
	CauseWrite  cause = 'w' // the lacking members missed a write
	CauseDamage cause = 'd' // their copies are bad, or have gone missing
	CauseLoss   cause = 'l' // too many are for the version to be decoded
)

const MaxMarkerSize = 1024

// MarkersBetween spans the markers whose hashes are from first to last.
func MarkersBetween(first, last uint64) Span {
	start := func(hash uint64) string { return Hex64(hash)[:2] + "/" + Hex64(hash)[2:] }
	return Span{After: start(first), Last: start(last) + PastNames}
}

func (m Marker) Name() string {
	hash := Hex64(m.Hash)
	return fmt.Sprintf("%s/%s.%s.%c.%s", hash[:2], hash[2:], m.Stamp, m.Cause, m.Lacking)
}

// generationShift leaves enough of a reviser to tell rival revisions apart.
const generationShift = 16

// Generation orders a key's write markers. One that names members has it in the top of its reviser.
func (m Marker) Generation() int {
	if m.Lacking.Empty() {
		return -1
	}
	return int(m.Stamp.Reviser >> generationShift)
}

// InGeneration is for a marker that names members.
func (m Marker) InGeneration(generation int) Marker {
	m.Stamp.Reviser = uint32(generation)<<generationShift | m.Stamp.Reviser%(1<<generationShift)
	return m
}

func ParseMarker(name string) (Marker, bool) {
	fields := strings.Split(name, ".")
	if len(fields) != 4 || len(fields[2]) != 1 || !strings.Contains("wdl", fields[2]) {
		return Marker{}, false
	}
	// Anything malformed fails the comparison below.
	m := Marker{Cause: cause(fields[2][0])}
	m.Hash, _ = strconv.ParseUint(strings.Replace(fields[0], "/", "", 1), 16, 64)
	m.Stamp, _ = parseStamp(fields[1])
	m.Lacking, _ = parsePositions(fields[3])
	return m, m.Name() == name
}

func DamageMarker(d Dir, at Stamp, position int) Marker {
	m := Marker{Dir: d, Hash: d.Hash(), Stamp: at, Cause: CauseDamage}
	m.Lacking.Add(position)
	return m
}

func ScrubMark(share Share) string { return ScrubsDir + share.String() }

// ParseShare reads the name of a scrub mark, or the end of a note's.
func ParseShare(name string) (share Share, ok bool) {
	_, _ = fmt.Sscanf(name, "%d.%d", &share.Worker, &share.Workers) // anything malformed fails the comparison
	return share, share.String() == name && share.Worker >= 0 && share.Worker < share.Workers
}

// Garbage counts each member's copy of useless records and shards.
type Garbage struct {
	Records int64 `json:"records"`
	Shards  int64 `json:"shards"`
	Bytes   int64 `json:"bytes"`
}

// Add returns the sum of g and times other.
func (g Garbage) Add(other Garbage, times int64) Garbage {
	return Garbage{g.Records + times*other.Records, g.Shards + times*other.Shards, g.Bytes + times*other.Bytes}
}

// Waiting is garbage that cannot be removed safely yet.
type Waiting struct {
	Garbage
	// Reason names the members that it waits for, or the clock at fault.
	Reason string `json:"reason"`
}

// maxReasons bounds the entries of a list of waiting garbage. Further reasons count under the last.
const maxReasons = 8

func (w Waiting) String() string {
	if w.Garbage == (Garbage{}) {
		return "garbage that it could not count: " + w.Reason
	}
	return fmt.Sprintf("%d records and %d shards (%s) of garbage: %s", w.Records, w.Shards, humanize.IBytes(uint64(max(0, w.Bytes))), w.Reason)
}

// AddTo returns a new list in which w is counted under its reason.
func (w Waiting) AddTo(list []Waiting) []Waiting {
	if w.Reason == "" {
		return list
	}
	list = slices.Clone(list)
	i := slices.IndexFunc(list, func(other Waiting) bool { return other.Reason == w.Reason })
	if i < 0 && len(list) < maxReasons {
		return append(list, w)
	} else if i < 0 {
		i = len(list) - 1
	}
	list[i].Garbage = list[i].Add(w.Garbage, 1)
	return list
}
