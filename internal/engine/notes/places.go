package notes

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

const (
	placePrefix = format.ScrubsDir + "place."
	// maxSkew is how far a time may lie ahead. One from the further future would never fall due.
	maxSkew = 5 * time.Minute
)

// A Scrub is what its workers have in common. The Group is empty if it reads all members.
type Scrub struct {
	Group string `json:"group,omitempty"`
	// Turn is how long slices take to read everything, or 0 if each run does.
	Turn    int64 `json:"turn,omitempty"`
	Workers int   `json:"workers"`
}

// PlaceName is that of a worker's note.
func (s Scrub) PlaceName(worker int) string {
	return fmt.Sprintf("%s%016x.%d.%d", placePrefix, xxh3.HashString(fmt.Sprintf("%s/%d", s.Group, s.Turn)), worker, s.Workers)
}

// A Place is the note of one worker of a scrub. All times in it are in Unix milliseconds.
type Place struct {
	Scrub
	// Members are by position.
	Members map[int]Progress `json:"members"`
	Pass    Pass             `json:"pass,omitzero"`
	// Saved tells which of two copies is the newer.
	Saved int64 `json:"saved"`
}

// A Pass is an unfinished walk through the blobs, in the order of their IDs.
type Pass struct {
	Began int64 `json:"began"`
	// Next has, by position, the blob at which to go on.
	Next    map[int]files.ID `json:"next"`
	Scanned int64            `json:"scanned"`
	// Retry is set once the pass has tried every blob, and has missed some.
	Retry bool `json:"retry,omitempty"`
}

// Places has the newest copy of every scrub's note, by name.
type Places map[string]Place

// ReadPlaces hears a read quorum, so it finds whatever a quorum has taken. It fails rather than leave out a note.
func ReadPlaces(ctx context.Context, p *members.Pool, set *members.Set) (Places, error) {
	versions, err := readAll[Place](ctx, p, set, placePrefix)
	if err != nil {
		return nil, err
	}
	places, horizon := Places{}, p.Now().Add(maxSkew).UnixMilli()
	for _, v := range versions {
		if v.note.Saved > places[v.name].Saved && v.note.Saved < horizon {
			places[v.name] = v.note
		}
	}
	return places, nil
}

// CopyTo gives a member the notes that it lacks, or the refills of a few sites in turn would leave none.
func (places Places) CopyTo(ctx context.Context, p *members.Pool, m *members.Member) error {
	held := map[string]bool{}
	page, err := list(ctx, m, placePrefix)
	if err != nil {
		return err
	}
	for _, listed := range page.Entries {
		held[listed.Name] = true
	}
	for _, name := range slices.Sorted(maps.Keys(places)) {
		if held[m.Root()+name] {
			continue
		}
		if err := member.PutBytes(ctx, m.Bucket(), m.Root()+name, seal(p, name, places[name])); err != nil {
			return err
		}
	}
	return nil
}
