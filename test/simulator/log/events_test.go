//go:build simulator

package log_test

import (
	"maps"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/fn"
)

const (
	entryCommitted  = "an entry was committed"
	leaderBegan     = "a leader took over"
	entryInherited  = "a leader continued an entry that was not committed"
	tailFlushed     = "the tail was written into tables"
	runsMerged      = "runs were merged"
	quorumsJoint    = "an entry needed two quorums"
	callServed      = "a gateway served a call"
	packedRead      = "an object was read from a pack"
	packShared      = "a PUT shared a pack"
	packRewritten   = "a pack was rewritten"
	copyShared      = "a copy shared its original's bytes"
	codeClosed      = "a code was closed"
	codeLengthened  = "a code was lengthened in place"
	drainBegan      = "a member began to be drained"
	parityWritten   = "a blob got a temporary layout"
	parityRecoded   = "a blob left a temporary layout"
	compositeShared = "an entry had a composite with several holders"
)

func logEvents() []string {
	return []string{
		entryCommitted, leaderBegan, entryInherited, tailFlushed, runsMerged, quorumsJoint, callServed, packedRead, packShared, packRewritten, copyShared, compositeShared,
		codeClosed, codeLengthened, drainBegan, parityWritten, parityRecoded,
		deletedFrom + logDir, deletedFrom + tablesDir, deletedFrom + blobsDir,
		importersRace, importerDies, importLacksSite, oldWritersGoOn, uploadOutlives, oldRecordDeleted, deletedFrom + shardsDir, olderSalvaged,
	}
}

// rareEvents are too many for the fixed seeds, beside which each history is played alone.
func rareEvents() []string {
	return append(slices.Collect(maps.Keys(allHistories())), labelSalvaged, uploadExpired)
}

const deletedFrom = "a file was deleted from "

func deletionOf(name string) string {
	dir, _, _ := strings.Cut(dataName(name), "/")
	return deletedFrom + dir + "/"
}

// tally counts what is of note in an entry that has been committed. It needs the lock.
func (w *world) tally(e *entry) {
	if e.parent == nil {
		return
	}
	now, before := e.inForce, e.parent.inForce
	shared := false
	for _, c := range e.state.composites {
		shared = shared || c.Holders > 1
	}
	for key, b := range e.state.blobs {
		if e.parent.state.blobs[key] == nil && !b.Trashed {
			w.Tally[parityWritten] += fn.Indicator(b.Ref.Layout.isTemporary())
			w.Tally[parityRecoded] += fn.Indicator(b.RecodedFrom != nil && b.RecodedFrom.Layout.isTemporary())
		}
	}
	d, earlier := now.newest(), before.newest()
	beginsDrain := func(m seat) bool {
		return len(e.state.fill(m.Number).Drained) > len(e.parent.state.fill(m.Number).Drained)
	}
	isClosed := func(c *storedCode) bool { return c.Closed }
	for event, happened := range map[string]bool{
		entryCommitted:  true,
		leaderBegan:     e.ID.Ballot != e.parent.ID.Ballot,
		entryInherited:  e.parent.committed.IsZero(),
		tailFlushed:     now.Through > before.Through,
		runsMerged:      len(now.Runs) < len(before.Runs),
		quorumsJoint:    len(now.voters) > 1,
		compositeShared: shared,
		codeClosed:      len(fn.Filter(d.Codes, isClosed)) > len(fn.Filter(earlier.Codes, isClosed)),
		codeLengthened:  d.Target == earlier.Target && len(d.Members) > len(earlier.Members),
		drainBegan:      slices.ContainsFunc(d.Members, beginsDrain),
	} {
		if happened {
			w.Tally[event]++
		}
	}
}
