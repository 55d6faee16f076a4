package files

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/format"
)

// An ID names a blob or a table, and is never used again. It starts with a committed entry that
// its writer had just seen. So the log can tell its age with no clock, and a file from
// an entry that the log never had proves that the members have gone back in time.
type ID [8 + 4 + 8]byte

// NewID returns an ID that nobody else has.
func NewID(seen EntryID) ID { return makeID(seen.Index, seen.Ballot.digest(), format.Random64()&^1) }

// NewContiguousID is NewID for a blob that is laid out as a pack. The ID says so, since salvage has only the name to go by.
func NewContiguousID(seen EntryID) ID {
	return makeID(seen.Index, seen.Ballot.digest(), format.Random64()|1)
}

// Contiguous reports whether the ID is from NewContiguousID.
func (id ID) Contiguous() bool { return id.Index() > 0 && id[len(id)-1]&1 == 1 }

// ImportedID is that of a blob from an older format. It precedes every entry.
func ImportedID(unique [12]byte) (id ID) {
	copy(id[8:], unique[:])
	return id
}

// ImportedIDOf is the ID of the blob whose shards an older format has at shards/DIR/SEGMENT, given DIR/SEGMENT.
func ImportedIDOf(imported string) ID {
	sum := sha256.Sum256([]byte(imported))
	return ImportedID([12]byte(sum[:12]))
}

func makeID(index uint64, ballot uint32, random uint64) (id ID) {
	binary.BigEndian.PutUint64(id[:], index)
	binary.BigEndian.PutUint32(id[8:], ballot)
	binary.BigEndian.PutUint64(id[12:], random)
	return id
}

func (b Ballot) digest() uint32 { return uint32(b.Nonce >> 32) }

// Index is that of the entry which the writer had seen.
func (id ID) Index() uint64 { return binary.BigEndian.Uint64(id[:]) }

// SeenUnder reports whether that entry had the given ballot.
func (id ID) SeenUnder(b Ballot) bool { return binary.BigEndian.Uint32(id[8:]) == b.digest() }

func (id ID) String() string {
	return fmt.Sprintf("%s.%x.%x", indexPath(id.Index()), id[8:12], id[12:])
}

// TableName is beneath a member's data directory.
func (id ID) TableName() string { return TablesDir + id.String() }

// BlobName is that of each member's shard. It has the blob's size and layout, without which no block could be verified.
func (id ID) BlobName(size int64, layout format.LayoutID) string {
	return fmt.Sprintf("%s%s.%x%s", BlobsDir, id, size, layout.Suffix())
}

// Before returns a name in dir that sorts after every ID below the index, and before all others.
func Before(dir string, index uint64) string { return dir + indexPath(index) }

// ParseTable accepts what ID.TableName makes.
func ParseTable(name string) (ID, bool) {
	var index, ballot, random uint64
	ok := scanHex(strings.TrimPrefix(name, TablesDir), &index, &ballot, &random)
	id := makeID(index, uint32(ballot), random)
	return id, ok && id.TableName() == name
}

// ParseBlob accepts what ID.BlobName makes.
func ParseBlob(name string) (_ ID, size int64, layout format.LayoutID, ok bool) {
	var index, ballot, random, length uint64
	ok = scanHex(strings.TrimPrefix(name, BlobsDir), &index, &ballot, &random, &length)
	id, size := makeID(index, uint32(ballot), random), int64(length)
	if fields := strings.SplitN(name, ".", 5); len(fields) == 5 {
		layout = format.ParseLayout(fields[4])
	}
	return id, size, layout, ok && size > 0 && id.BlobName(size, layout) == name
}

// indexPath keeps directories small, since a server that is backed by files reads a whole one for each listing.
func indexPath(index uint64) string {
	digits := format.Hex64(index)
	return digits[:11] + "/" + digits[11:14] + "/" + digits[14:]
}

// scanHex reads the first of the numbers that dots part. Slashes within a number are skipped.
func scanHex(text string, numbers ...*uint64) bool {
	fields := strings.Split(strings.ReplaceAll(text, "/", ""), ".")
	if len(fields) < len(numbers) {
		return false
	}
	for i, number := range numbers {
		value, err := strconv.ParseUint(fields[i], 16, 64)
		if err != nil {
			return false
		}
		*number = value
	}
	return true
}
