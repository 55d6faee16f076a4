package files_test

import (
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
)

func TestEveryNameThatIsWrittenIsOwnAndNoneBesideIt(t *testing.T) {
	k := format.Keyring{Pool: format.Hex64(7)}
	root, ballot := format.DataDir(k.Pool, 12), files.NewBallot(3, true)
	first := files.EntryID{Ballot: ballot, Index: 1}
	id := files.NewID(first)
	for _, name := range []string{
		root + first.Name(k), root + files.EntryID{Ballot: ballot, Index: 257}.Name(k), root + id.TableName(), root + id.BlobName(5, format.LayoutID{}),
		root + format.ProbesDir + format.Hex64(1), files.Ballast, ballot.Name(k), ballot.ReleaseName(k),
		root + format.JobsDir + "run." + format.NewID(time.Now()), root + format.JobsDir + "members",
	} {
		if !files.IsOwn(k.Pool, name) || files.IsOwn(k.Pool, name+".txt") {
			t.Errorf("%s is not told from a foreign name", name)
		}
		if files.IsData(name) && files.IsOwn(format.Hex64(8), name) {
			t.Errorf("%s is taken for another pool's", name)
		}
		if got := files.IsFirstEntry(name); got != (name == root+first.Name(k)) {
			t.Errorf("IsFirstEntry(%s) = %v", name, got)
		}
	}
}
