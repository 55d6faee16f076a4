//go:build simulator

package log_test

import (
	"cmp"
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// This file reads names by docs/internals/format3.md, and shares no code with the engine.

const (
	controlDir   = "lrcpool/control/"
	ballotPrefix = controlDir + "promise."

	logDir    = "log/"
	tablesDir = "tables/"
	blobsDir  = "blobs/"

	// These are of formats 1 and 2.
	shardsDir  = "shards/"
	recordsDir = "records/"
)

type ballot struct {
	_            struct{} `cbor:",toarray"`
	Round, Nonce uint64
}

func (b ballot) compare(other ballot) int {
	return cmp.Or(cmp.Compare(b.Round, other.Round), cmp.Compare(b.Nonce, other.Nonce))
}

type entryID struct {
	_      struct{} `cbor:",toarray"`
	Ballot ballot
	Index  uint64
}

func (e entryID) compare(other entryID) int {
	return cmp.Or(e.Ballot.compare(other.Ballot), cmp.Compare(e.Index, other.Index))
}

func (e entryID) String() string {
	return fmt.Sprintf("entry %d of ballot %d.%04x", e.Index, e.Ballot.Round, e.Ballot.Nonce>>48)
}

// A fileID is that of a blob or a table.
type fileID [20]byte

func (id fileID) String() string {
	index := fmt.Sprintf("%x", id[:8])
	return fmt.Sprintf("%s/%s/%s.%x.%x", index[:11], index[11:14], index[14:], id[8:12], id[12:])
}

func parseBallot(name string) (b ballot, ok bool) {
	text, ok := strings.CutPrefix(name, ballotPrefix)
	if !ok {
		return b, false
	}
	b.Round, _ = strconv.ParseUint(text[:16], 16, 64)
	b.Nonce, _ = strconv.ParseUint(text[17:33], 16, 64)
	return b, true
}

// beneathRoot returns the name beneath a member's data directory, or else "".
func beneathRoot(name string) string {
	rest, inPool := strings.CutPrefix(name, "lrcpool/pool-")
	if !inPool {
		return ""
	}
	_, rest, _ = strings.Cut(rest, "/")
	return rest
}

// dataName is beneathRoot for an entry, a table or a shard, and else "".
func dataName(name string) string {
	rest := beneathRoot(name)
	switch rest[:strings.IndexByte(rest, '/')+1] {
	case logDir, tablesDir, blobsDir, shardsDir:
		return rest
	}
	return ""
}

func isOldRecord(name string) bool { return strings.HasPrefix(beneathRoot(name), recordsDir) }

func (w *world) root(position int) string { return w.rootOf(w.Shape.Seats[position].Number) }

func (w *world) rootOf(number int) string {
	return "lrcpool/pool-" + w.Config.ID + "-" + strconv.Itoa(number) + "/"
}

func (*world) Marks() string { return "/control/" }

func (*world) IsData(name string) bool { return dataName(name) != "" }

func (*world) IsCommit(name string) bool { return strings.HasPrefix(dataName(name), logDir) }

func (*world) IsTransient(name string) bool { return strings.Contains(name, "/probes/") }

func (*world) Neighbours(name string) string {
	if dir, _, found := strings.Cut(dataName(name), "/"); found {
		return "/" + dir + "/"
	}
	return path.Dir(name)
}

// Forge gives a copy of an entry a far higher ballot.
func (*world) Forge(f memory.File) memory.File {
	f.Name = strings.Replace(f.Name, "/"+logDir+"f", "/"+logDir+"7", 1)
	return f
}

// These symptoms are only staged.
const (
	slowToAppend   sim.Symptom = "is slow to take entries"
	slowToFlush    sim.Symptom = "is slow to take tables"
	refusesBallots sim.Symptom = "refuses ballots"
	refusesTables  sim.Symptom = "refuses tables"
)

func (w *world) Effect(s sim.Symptom, verb, name string) sim.Symptom {
	isTable := strings.HasPrefix(dataName(name), tablesDir)
	switch {
	case verb != "PUT":
	case s == sim.RefusesCommits && w.IsCommit(name), s == refusesBallots && strings.HasPrefix(name, ballotPrefix):
		return sim.Fails
	case s == refusesTables && isTable:
		return sim.Fails
	case s == slowToAppend && w.IsCommit(name), s == slowToFlush && isTable:
		return sim.Dawdles
	}
	return ""
}
