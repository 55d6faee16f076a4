package store

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// A stamp orders the records of a key. Tags are revisions beneath a version,
// so that tagging never outranks an overwrite or a delete. The random writer
// and reviser break ties.
type stamp struct {
	version, writer   uint64
	revision, reviser uint32
}

const stampLength = 48

// String inverts every number, so that the newest record is listed first.
func (s stamp) String() string {
	return fmt.Sprintf("%016x%016x%08x%08x", ^s.version, ^s.writer, ^s.revision, ^s.reviser)
}

func (s stamp) outranks(other stamp) bool { return s.String() < other.String() }

func parseStamp(text string) (stamp, bool) {
	if len(text) != stampLength || !isHex(text) {
		return stamp{}, false
	}
	field := func(from, to int) uint64 {
		value, _ := strconv.ParseUint(text[from:to], 16, 64) // checked above
		return ^value
	}
	return stamp{field(0, 16), field(16, 32), uint32(field(32, 40)), uint32(field(40, 48))}, true
}

// A kind says where a record's bytes are.
type kind byte

const (
	kindDeleted kind = 'd' // nowhere; the record's body is empty
	kindInline  kind = 'i' // in the record
	kindSingle  kind = 's' // in one segment of the first code, named after the writer
	kindMulti   kind = 'm' // in the segments that the record lists
)

// A head is what a record's name says: enough to list an object, and usually
// to see that its shards are present, without fetching the record.
type head struct {
	stamp
	kind     kind
	size     int64
	modified int64 // Unix milliseconds
	etag     string
	origin   uint64 // of a deletion, its deletionSum
}

const maxETagLength = 38 // an MD5 and "-10000"

func (h head) name() string {
	return fmt.Sprintf("%s.%c.%x.%x.%s.%x", h.stamp, h.kind, h.size, h.modified, h.etag, h.origin)
}

// parseHead accepts only names that name() produces.
func parseHead(name string) (head, bool) {
	fields := strings.Split(name, ".")
	if len(fields) != 6 || len(fields[1]) != 1 || !strings.Contains("dism", fields[1]) {
		return head{}, false
	}
	at, ok := parseStamp(fields[0])
	size, sizeErr := strconv.ParseUint(fields[2], 16, 63)
	modified, modifiedErr := strconv.ParseUint(fields[3], 16, 63)
	origin, originErr := strconv.ParseUint(fields[5], 16, 64)
	h := head{at, kind(fields[1][0]), int64(size), int64(modified), fields[4], origin}
	ok = ok && sizeErr == nil && modifiedErr == nil && originErr == nil && h.size <= MaxObjectSize &&
		len(h.etag) <= maxETagLength && strings.Trim(h.etag, "0123456789abcdef-") == ""
	return h, ok && h.name() == name
}

// live is false for a deletion, and for the zero head, which stands for no record.
func (h head) live() bool { return h.kind != 0 && h.kind != kindDeleted }

func (h head) time() time.Time { return time.UnixMilli(h.modified).UTC() }

func (h head) info(name string) ObjectInfo {
	return ObjectInfo{Key: name, Size: h.size, ETag: h.etag, Modified: h.time(), Origin: h.origin}
}

func random64() uint64 {
	var raw [8]byte
	_, _ = rand.Read(raw[:]) // never fails
	return binary.BigEndian.Uint64(raw[:])
}

func hex64(value uint64) string { return fmt.Sprintf("%016x", value) }
