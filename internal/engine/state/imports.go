package state

import (
	"context"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
)

// An import builds the rows that its log begins with by running commands for the zero entry.

// NewImport returns the state that an import starts from, given a snapshot with no rows.
func NewImport(empty rows.Snapshot) State {
	return State{Rows: empty.With([]rows.Row{{Key: upkeepKey, Value: files.Encode(Upkeep{OldRecords: true})}})}
}

func (tx *tx) importing() bool { return tx.at == files.EntryID{} }

// forgetBlob stands in for the trash during an import. The older format's processes still
// own the shards then: a later record may name them again, and salvage may need them.
func (tx *tx) forgetBlob(b *Blob) {
	gone := *b
	gone.Trashed = true
	tx.setBlob(b, &gone)
	tx.delete(blobKey(b.ID))
}

// WithBucket is for an import. It gives a bucket, which may have objects already, its time and its CORS rules.
func (s State) WithBucket(ctx context.Context, name string, created int64, cors string) (State, error) {
	tx := newTx(ctx, s, s.At, created, Command{})
	err := attempt(func() {
		bucket := readOrZero[Bucket](tx, bucketKey(name))
		bucket.Created = created
		tx.put(bucketKey(name), bucket)
		tx.setDocument(name, CORS, cors)
	})
	s.Rows = s.Rows.With(tx.sorted())
	return s, err
}
