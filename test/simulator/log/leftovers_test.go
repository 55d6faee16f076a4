//go:build simulator

package log_test

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// This file has the oracle's judgement of what members hold in the end.

// MayKeepVersions is true of the files in use that a member was given again, since the hidden version may be the last good one.
// Marks and notes have none of the users' data, and the last scrub has rewritten some.
func (w *world) MayKeepVersions(at pool.Location, name string) bool {
	if !w.IsData(name) {
		return !isOldRecord(name)
	}
	_, exists := w.Cloud.At(at).File(name)
	return exists && w.file(dataName(name)).neededBy == w.head
}

func (w *world) Garbage() string {
	recent, judged := w.headAt(time.Now().Add(-sim.Day)), map[string]bool{}
	for position := range w.N {
		for _, stored := range w.Member(position).Files("/pool-") {
			name := beneathRoot(stored.Name)
			if w.IsForeign(stored.Name) || judged[name] {
				continue
			}
			judged[name] = true
			if !w.mayStay(stored.Name, recent) {
				return fmt.Sprintf("%s still holds %s", w.Location(position), stored.Name)
			}
			if key := w.deadObjectIn(name); key != "" {
				return fmt.Sprintf("%s still has a dead object of %q in %s", w.Location(position), key, stored.Name)
			}
		}
	}
	return cmp.Or(w.missing(), w.head.state.waste(), w.head.overdue())
}

// missing describes the first file that the state needs and some member lacks, or is "".
func (w *world) missing() string {
	for _, name := range w.head.logFiles() {
		if lacking := w.lacking(name); len(lacking) > 0 {
			return fmt.Sprintf("members %v lack %s", lacking, name)
		}
	}
	for _, b := range byName(w.head.state.live()) {
		if lackers := w.lackers(b); len(lackers) > 0 {
			return fmt.Sprintf("the members with the numbers %v lack %s", lackers, b.name)
		}
	}
	return ""
}

// mayStay allows the entries and tables that the last scrub has sent to the trash, since a scrub adds to the log too.
func (w *world) mayStay(name string, recent *entry) bool {
	if !w.IsData(name) {
		return !w.IsTransient(name) && !isOldRecord(name)
	}
	f := w.file(dataName(name))
	if f.neededBy == w.head {
		return true
	}
	if f.neededBy == nil || f.neededBy.ID.compare(recent.ID) < 0 {
		return false
	}
	for _, t := range w.head.state.trash {
		hasEntry := f.entry != nil && t.Entries != nil && f.entry.ID.compare(*t.Entries) <= 0
		if hasEntry || slices.ContainsFunc(t.Tables, func(id fileID) bool { return tablesDir+id.String() == dataName(name) }) {
			return true
		}
	}
	return false
}

// rowsIn returns those of an entry or a table, and none for another file.
func (w *world) rowsIn(name string) []row {
	switch f := w.files[name]; {
	case f == nil:
	case f.entry != nil:
		return f.entry.Rows
	case f.table != nil:
		return fn.Must(w.tableRows(name))
	}
	return nil
}

// deadObjectIn returns the keys and ETags of the versions that have been removed, and that an entry or a table still has.
func (w *world) deadObjectIn(name string) string {
	dead := map[string]bool{}
	for key, o := range fn.Must(state{}.with(w.rowsIn(name))).versions {
		dead[key+" "+o.ETag] = true
	}
	for key, o := range w.head.state.versions {
		delete(dead, key+" "+o.ETag)
	}
	return strings.Join(slices.Sorted(maps.Keys(dead)), ", ")
}

// waste describes an upload that is still open, or a blob with bytes that no key needs, or is "".
func (s state) waste() string {
	if len(s.uploads) > 0 {
		return fmt.Sprintf("the upload %q is still open", slices.Min(slices.Collect(maps.Keys(s.uploads))))
	}
	named := s.extents()
	for _, key := range slices.Sorted(maps.Keys(s.blobs)) {
		b := s.blobs[key]
		dead, counted := b.Payload, map[extent]bool{}
		for _, e := range named[b.Ref.ID] {
			if !counted[e] {
				dead -= e.Length
			}
			counted[e] = true
		}
		if dead > 0 || b.Trashed {
			return fmt.Sprintf("%s still has a row, and %d bytes that no key needs; it counts %d of %d as live", b.name, dead, b.Live, b.Payload)
		}
	}
	return ""
}
