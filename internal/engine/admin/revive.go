package admin

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/paxos"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// maxRevived bounds the rows of one entry. A test lowers it.
var maxRevived = paxos.MaxEntrySize / 4

// An object takes about revivedRows bytes besides its key and its own row.
const revivedRows = 400

// recodedRows is a guess at all the rows of a holder that is not read.
const recodedRows = 4 << 10

// A revival finds the objects that a restore would lose only because they were moved into a new pack, or recoded, after the backups.
// The newest state is kept, with its deletions and its small writes, and just those objects go back to where an older
// state has the same bytes. An object that was overwritten stays lost: its predecessor would be a wrong answer.
type revival struct {
	*restoration
	base *log.View
	// sought has each object in a pack that cannot be decoded, or that an older state has in another such.
	sought map[state.Key]*state.Object
	// found has a command for each entry.
	found []*state.Revive
	// named has the blobs in found, and bytes is what the last command will take.
	named map[files.ID]bool
	bytes int

	mu sync.Mutex
	// holders has the members that were seen to have each blob's shards.
	holders map[files.ID]format.Positions
}

func (r *restoration) newRevival(base *log.View) *revival {
	return &revival{
		restoration: r, base: base, sought: map[state.Key]*state.Object{},
		named: map[files.ID]bool{}, holders: map[files.ID]format.Positions{},
	}
}

func (r *revival) find(ctx context.Context) ([]*state.Revive, error) {
	if err := r.seekMoved(ctx); err != nil || len(r.sought) == 0 {
		return r.found, err
	}
	latest := r.latestMove()
	for id, load := range r.Log.Remains(ctx, r.among) {
		if id.Index > latest {
			continue
		}
		// A state that is not whole is passed over, unless a member has failed.
		if older, err := load(); err == nil && r.search(ctx, older) == nil {
			latest = r.latestMove()
		}
		if err := r.requireAnswers(ctx); err != nil {
			return nil, err
		}
	}
	return r.found, nil
}

// latestMove is the highest index at which a sought object was still elsewhere. A pack's ID has the entry that its writer had seen.
func (r *revival) latestMove() (index uint64) {
	for _, o := range r.sought {
		index = max(index, o.Extent.Blob.ID.Index())
	}
	return index
}

// seekMoved undoes the recodes whose copies cannot be decoded, and seeks the objects of the other such packs.
func (r *revival) seekMoved(ctx context.Context) error {
	var moved []*state.Blob
	for b, err := range r.base.Blobs(files.ID{}).All(ctx) {
		if err != nil {
			return err
		}
		if !b.Trashed && (b.Kind == state.Pack || b.RecodedFrom != nil) {
			moved = append(moved, b)
		}
	}
	// They are asked for side by side, and then taken in order.
	err := fn.Each(ctx, moved, func(ctx context.Context, b **state.Blob) error {
		_, _, err := r.locate(ctx, (*b).BlobRef)
		return err
	})
	for _, b := range moved {
		if err == nil {
			err = r.seek(ctx, b)
		}
	}
	return err
}

func (r *revival) seek(ctx context.Context, b *state.Blob) error {
	if _, decodable, err := r.locate(ctx, b.BlobRef); decodable || err != nil {
		return err
	}
	// A copy may have been recoded in its turn. An earlier restore leaves two that name each other.
	seen := map[files.ID]bool{}
	for row := b; row != nil && row.RecodedFrom != nil && !seen[row.ID]; {
		seen[row.ID] = true
		undone, err := r.undoRecode(ctx, b, *row.RecodedFrom)
		if undone || err != nil {
			return err
		}
		row, err = r.base.Blob(ctx, row.RecodedFrom.ID)
		if err != nil {
			return err
		}
	}
	return r.seekHolders(ctx, b.ID)
}

func (r *revival) undoRecode(ctx context.Context, b *state.Blob, from state.BlobRef) (undone bool, _ error) {
	holders, decodable, err := r.locate(ctx, from)
	if !decodable || err != nil {
		return false, err
	}
	original := state.Blob{BlobRef: from, Payload: b.Payload, Created: b.Created, Lacking: r.lacking(from, holders)}
	for left := b.Holders; left > 0; left -= state.MaxRecoded {
		command := r.command()
		command.Blobs = append(command.Blobs, original)
		command.Recodes = append(command.Recodes, state.Recode{From: b.ID, To: state.NewBlob{BlobRef: original.BlobRef, Payload: b.Payload}})
		r.bytes += int(min(left, state.MaxRecoded)) * recodedRows
	}
	return true, nil
}

// command returns the one to add to.
func (r *revival) command() *state.Revive {
	if len(r.found) == 0 || r.bytes > maxRevived {
		r.found, r.bytes = append(r.found, new(state.Revive)), 0
	}
	return r.found[len(r.found)-1]
}

// lacking includes, as a temporary layout's row must, all the members of the code that it stands in for.
func (r *revival) lacking(blob state.BlobRef, holders format.Positions) format.Positions {
	return r.set.Holders(format.LayoutID{Code: blob.Layout.Code}).Without(holders)
}

func (r *revival) seekHolders(ctx context.Context, pack files.ID) error {
	for key, err := range r.base.Holders(ctx, pack) {
		if err != nil {
			return err
		}
		o, err := r.base.Object(ctx, key)
		if err != nil {
			return err
		}
		if o != nil && o.Packed() {
			r.sought[key] = o
		}
	}
	return nil
}

// locate returns the positions whose members have a blob's shards.
func (r *revival) locate(ctx context.Context, blob state.BlobRef) (holders format.Positions, decodable bool, _ error) {
	r.mu.Lock()
	holders, known := r.holders[blob.ID]
	r.mu.Unlock()
	if !known {
		asked := members.All(ctx, r.among, func(ctx context.Context, m *members.Member) (bool, error) { return holds(ctx, m, m.Root()+blob.Path()) })
		if err := requireAll(asked); err != nil {
			return holders, false, err
		}
		for _, o := range asked {
			if o.Value {
				holders.Add(o.Member.Position)
			}
		}
		r.mu.Lock()
		r.holders[blob.ID] = holders
		r.mu.Unlock()
	}
	return holders, r.set.Decodes(blob.Layout, holders), nil
}

// search looks in one state for the objects that had not been moved by then.
func (r *revival) search(ctx context.Context, older *log.View) error {
	keys := slices.SortedFunc(maps.Keys(r.sought), func(a, b state.Key) int { return strings.Compare(a.String(), b.String()) })
	sources := sync.OnceValues(func() (map[uint64]*state.Object, error) { return r.sourcesIn(ctx, older) })
	for _, key := range keys {
		current := r.sought[key]
		if older.At.Index > current.Extent.Blob.ID.Index() {
			continue
		}
		o, err := older.Object(ctx, key.At(current.Sequence))
		if o == nil && err == nil && current.Root != 0 {
			// It is a copy that was made after that state.
			var found map[uint64]*state.Object
			found, err = sources()
			o = found[current.Root]
		}
		if err != nil {
			return err
		}
		// A branch that was discarded may have given the same numbers to other objects.
		if o == nil || o.ETag != current.ETag || o.Size != current.Size || current.Root == 0 && o.Modified != current.Modified {
			delete(r.sought, key)
			continue
		}
		if err := r.take(ctx, older, key, o); err != nil {
			return err
		}
	}
	return nil
}

// sourcesIn reads all of a state's versions, and returns one for each Root that is sought. An equal ETag alone would not prove equal bytes.
func (r *revival) sourcesIn(ctx context.Context, v *log.View) (map[uint64]*state.Object, error) {
	found := map[uint64]*state.Object{}
	for _, o := range r.sought {
		found[o.Root] = nil
	}
	err := v.EachVersion(ctx, func(o *state.Object) {
		if _, wanted := found[o.Source()]; wanted {
			found[o.Source()] = o
		}
	})
	return found, err
}

// take ends the search for an object, unless its older place is one more blob that cannot be decoded.
func (r *revival) take(ctx context.Context, older *log.View, key state.Key, o *state.Object) error {
	command, usable := r.command(), len(o.Inline) > 0
	if o.Extent != nil {
		var err error
		usable, err = r.name(ctx, command, older, o.Extent.Blob)
		if err != nil {
			return err
		}
	}
	if !usable && o.Extent != nil {
		// It may be another key's row.
		chained := *o
		chained.Root = r.sought[key].Root
		r.sought[key] = &chained
		return nil
	}
	delete(r.sought, key)
	if usable {
		r.bytes += revivedRows + 3*len(key.Name) + len(files.Encode(o))
		command.Objects = append(command.Objects, state.Revived{Key: key, Inline: o.Inline, Extent: o.Extent})
	}
	return nil
}

// name adds a blob's row to the command, if the blob can be decoded.
func (r *revival) name(ctx context.Context, command *state.Revive, older *log.View, blob state.BlobRef) (usable bool, _ error) {
	holders, decodable, err := r.locate(ctx, blob)
	if !decodable || r.named[blob.ID] {
		return decodable, err
	}
	row, err := older.Blob(ctx, blob.ID)
	if row == nil {
		return false, err
	}
	row.Lacking = r.lacking(blob, holders)
	r.named[blob.ID] = true
	command.Blobs = append(command.Blobs, *row)
	return true, nil
}
