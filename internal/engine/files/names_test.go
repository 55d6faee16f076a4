package files_test

import (
	"cmp"
	"math"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/testkit/tabletest"
)

// numbers ascend, and lie on both sides of each slash in a name.
var numbers = []uint64{0, 1, 9, 10, 0xff, 0x100, 0xfffff, 0x100000, 1 << 63, math.MaxUint64}

func someEntries() (entries []files.EntryID) {
	for _, round := range []uint64{0, 15, 16, math.MaxUint64} {
		for _, nonce := range []uint64{0, 1, 1 << 40, math.MaxUint64} {
			for _, index := range numbers {
				entries = append(entries, files.EntryID{Ballot: files.Ballot{Round: round, Nonce: nonce}, Index: index})
			}
		}
	}
	return entries
}

func TestNamesRoundTrip(t *testing.T) {
	for _, k := range []format.Keyring{tabletest.Plain, tabletest.Encrypted()} {
		for _, e := range someEntries() {
			if got, ok := files.ParseEntry(k, e.Name(k)); !ok || got != e {
				t.Errorf("%s comes back as %s", e, got)
			}
			if got, ok := files.ParseBallot(k, e.Ballot.Name(k)); !ok || got != e.Ballot {
				t.Errorf("ballot %s comes back as %s", e.Ballot, got)
			}
			if got, ok := files.ParseRelease(k, e.Ballot.ReleaseName(k)); !ok || got != e.Ballot {
				t.Errorf("the release of %s comes back as %s", e.Ballot, got)
			}
			id := files.NewID(e)
			if got, ok := files.ParseTable(id.TableName()); !ok || got != id {
				t.Errorf("table %s comes back as %s", id, got)
			}
			if got, size, _, ok := files.ParseBlob(id.BlobName(math.MaxInt64, format.LayoutID{})); !ok || got != id || size != math.MaxInt64 {
				t.Errorf("blob %s comes back as %s, of %d bytes", id, got, size)
			}
		}
	}
}

func TestAnIDTellsWhatItsWriterHadSeen(t *testing.T) {
	seen := files.EntryID{Ballot: files.Ballot{Round: 3, Nonce: 5 << 32}, Index: 77}
	id := files.NewID(seen)
	if id.Index() != 77 || !id.SeenUnder(seen.Ballot) || id.SeenUnder(files.Ballot{Round: 3, Nonce: 6 << 32}) || id == files.NewID(seen) {
		t.Errorf("%s gives the ID %s", seen, id)
	}
	if imported := files.ImportedID([12]byte{0xff}); imported.Index() != 0 {
		t.Errorf("%s does not precede every entry", imported)
	}
	if !files.NewBallot(1, true).Leased() || files.NewBallot(1, false).Leased() {
		t.Error("a ballot does not say whether it has a lease")
	}
}

func TestAListingStartsWithTheHighestEntry(t *testing.T) {
	entries := someEntries()
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name(tabletest.Plain)
	}
	for i, a := range entries {
		for j, b := range entries {
			if want := cmp.Compare(i, j); a.Compare(b) != want || strings.Compare(names[j], names[i]) != want {
				t.Fatalf("%s and %s are out of order", a, b)
			}
		}
	}
}

func TestControlFilesLieBetweenTheMarksOfATerm(t *testing.T) {
	joined := format.JoinMark{Pool: tabletest.Plain.Pool, Since: 1, Nonce: "f"}.Name()
	witness := format.FillMark{Level: format.LevelWitness, Nonce: "0", Share: format.WholeShare}.Name()
	for _, e := range someEntries() {
		for _, name := range []string{files.Ballast, e.Ballot.Name(tabletest.Plain), e.Ballot.ReleaseName(tabletest.Plain)} {
			if name <= joined || name >= witness {
				t.Fatalf("%s is not between %s and %s", name, joined, witness)
			}
		}
	}
}

func TestBeforePartsTheIDsByTheirIndex(t *testing.T) {
	for _, limit := range numbers {
		for _, e := range someEntries() {
			id, want := files.NewID(e), e.Index < limit
			if (id.TableName() < files.Before(files.TablesDir, limit)) != want || (id.BlobName(1, format.LayoutID{}) < files.Before(files.BlobsDir, limit)) != want {
				t.Fatalf("%s is on the wrong side of %x", id, limit)
			}
		}
	}
}

// parsers returns a name of each kind, with the parser that accepts it.
func parsers(k format.Keyring) map[string]func(string) bool {
	e := files.EntryID{Ballot: files.Ballot{Round: 0xab, Nonce: 0xcd << 40}, Index: 0xef}
	id := files.ImportedID([12]byte{0xab})
	return map[string]func(string) bool{
		e.Name(k):                            func(name string) bool { _, ok := files.ParseEntry(k, name); return ok },
		e.Ballot.Name(k):                     func(name string) bool { _, ok := files.ParseBallot(k, name); return ok },
		e.Ballot.ReleaseName(k):              func(name string) bool { _, ok := files.ParseRelease(k, name); return ok },
		id.TableName():                       func(name string) bool { _, ok := files.ParseTable(name); return ok },
		id.BlobName(0xab, format.LayoutID{}): func(name string) bool { _, _, _, ok := files.ParseBlob(name); return ok },
	}
}

func TestForeignNamesAreRefused(t *testing.T) {
	all := parsers(tabletest.Plain)
	for name, accepts := range all {
		_, bare, _ := strings.Cut(name, "/")
		foreign := []string{
			"", bare, "x" + name, name + "/", name + ".0", name + ".tmp", strings.Replace(name, "/", "//", 1), strings.Replace(name, ".", ".+", 1),
			strings.NewReplacer("ab", "AB", "ff", "FF").Replace(name), name[:strings.LastIndex(name, ".")],
		}
		for other := range all {
			if other != name {
				foreign = append(foreign, other)
			}
		}
		for _, other := range foreign {
			if accepts(other) {
				t.Errorf("%q is taken for the like of %q", other, name)
			}
		}
	}
	for _, size := range []string{"0", "01", "-1", "8000000000000000"} {
		if _, _, _, ok := files.ParseBlob(files.BlobsDir + files.ID{}.String() + "." + size); ok {
			t.Errorf("a blob may have the size %s", size)
		}
	}
}

func TestTheLogsNamesCannotBeForged(t *testing.T) {
	k := tabletest.Encrypted()
	// These have no key, another key, and another pool's ID.
	for _, forger := range []format.Keyring{{Pool: k.Pool}, tabletest.Encrypted(), tabletest.Plain} {
		for genuine, accepts := range parsers(k) {
			if strings.HasPrefix(genuine, files.TablesDir) || strings.HasPrefix(genuine, files.BlobsDir) {
				continue
			}
			text := genuine[:strings.LastIndex(genuine, ".")]
			if accepts(text + "." + forger.NameTag(text)) {
				t.Errorf("%s is accepted with the tag of %s", text, forger.Pool)
			}
			for i := range genuine {
				if changed := genuine[:i] + string(genuine[i]^1) + genuine[i+1:]; accepts(changed) {
					t.Errorf("%s is accepted with the tag of %s", changed, genuine)
				}
			}
		}
	}
}
