package format

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// A Code is one way in which the pool's blobs are stored. A pool has one more for each reshape.
type Code struct {
	// ID is 0 for the pool's first.
	ID int `json:"id,omitempty"`
	// Requested is what the manifest asked for. Only Resolved gives bytes meaning.
	Requested coder.Params `json:"requested"`
	Resolved  coder.Spec   `json:"resolved"`
	BlockSize int          `json:"blockSize"`
	// Positions has the member for each position of the code. Without it they have the same numbers.
	Positions []int `json:"positions,omitempty"`
	// Closed is set once no blob has the code, and none may be given it. Salvage may still meet one.
	Closed bool `json:"closed,omitempty"`
}

// Members returns the positions of those that hold its shards, in the code's order.
func (c Code) Members() []int {
	if c.Positions != nil {
		return c.Positions
	}
	return FirstPositions(c.Resolved.N).List()
}

// Code returns nil unless the descriptor has one with the ID.
func (d *Descriptor) Code(id int) *Code {
	if i := slices.IndexFunc(d.Codes, func(c Code) bool { return c.ID == id }); i >= 0 {
		return &d.Codes[i]
	}
	return nil
}

// TargetCode is that of new blobs.
func (d *Descriptor) TargetCode() *Code { return d.Code(d.Target) }

// AddCode makes a new code the target. Its ID follows from its contents. If it were a count, members that
// go back in time could come to give it to another code, by which a blob's good shards would be read as other bytes.
func (d *Descriptor) AddCode(c Code) {
	c.ID = len(d.Codes)
	for c.ID < 1<<16 || d.Code(c.ID) != nil {
		c.ID = int(xxh3.Hash(fn.Must(json.Marshal(c))) >> 33) // plain data
	}
	d.Codes, d.Target = append(slices.Clone(d.Codes), c), c.ID
}

// OpenCodes has the members of each code that is not closed, by its ID.
func (d *Descriptor) OpenCodes() map[int]Positions {
	open := map[int]Positions{}
	for _, c := range d.Codes {
		if !c.Closed {
			open[c.ID] = PositionsIn(c.Members())
		}
	}
	return open
}

// codesFit reports whether the members are just those of the open codes.
func (d *Descriptor) codesFit() bool {
	var used Positions
	for _, c := range d.Codes {
		if c.BlockSize < 1 || c.BlockSize > 1<<20 || c.Resolved.N < 1 || c.Resolved.N > MaxPositions || slices.ContainsFunc(c.Positions, isNoPosition) {
			return false
		}
		if !c.Closed {
			used = used.Or(PositionsIn(c.Members()))
		}
	}
	target := d.TargetCode()
	return d.Code(0) != nil && target != nil && !target.Closed && slices.Equal(used.List(), fn.Map(d.Members, func(m Member) int { return m.Position }))
}

func isNoPosition(position int) bool { return position < 0 || position >= MaxPositions }

// A LayoutID says how one blob is stored. The zero value is the pool's first code.
type LayoutID struct {
	// Code is the ID of one of the descriptor's.
	Code int `cbor:"1,keyasint,omitempty"`
	// Temporary, unless it is empty, has those of the code's members that were in reach when they were too
	// few for it. The last of them then holds the XOR of the others' blocks, until repair recodes the blob.
	Temporary Positions `cbor:"2,keyasint,omitzero"`
}

func (l LayoutID) IsTemporary() bool { return !l.Temporary.Empty() }

// Suffix ends the names of a blob's shards, since salvage may have only those to go by.
func (l LayoutID) Suffix() string {
	switch {
	case l.IsTemporary():
		return fmt.Sprintf(".%x.%s", l.Code, l.Temporary)
	case l.Code != 0:
		return fmt.Sprintf(".%x", l.Code)
	}
	return ""
}

// ParseLayout reads a Suffix without its first dot. Any other text gives an ID with another suffix.
func ParseLayout(text string) LayoutID {
	digits, members, _ := strings.Cut(text, ".")
	code, _ := strconv.ParseUint(digits, 16, 31)
	temporary, _ := parsePositions(members)
	return LayoutID{int(code), temporary}
}
