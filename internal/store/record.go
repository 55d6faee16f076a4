package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/fxamacker/cbor/v2"
)

const (
	// inlineLimit is the largest object that is kept in its record.
	inlineLimit = 4 << 10
	// maxRecordSize leaves room for 10,000 parts with their checksums.
	maxRecordSize = 8 << 20
	recordSumSize = 16
)

// errDamaged marks stored bytes that are not what was written.
var errDamaged = errors.New("damaged")

// A record commits one version of a key. It is the same on every member, and
// is never changed once made.
type record struct {
	head
	recordBody
	// raw is the record as stored.
	raw []byte
}

type recordBody struct {
	Key        key        `cbor:"1,keyasint"`
	Attributes Attributes `cbor:"2,keyasint,omitzero"`
	Inline     []byte     `cbor:"3,keyasint,omitempty"`
	// Code indexes the descriptor's codes.
	Code     int       `cbor:"4,keyasint"`
	Segments []segment `cbor:"5,keyasint,omitempty"`
	// Home is the key in whose directory the shards are, if not Key: a part's
	// shards are with the object that they will belong to.
	Home     key          `cbor:"6,keyasint,omitempty"`
	UploadID string       `cbor:"7,keyasint,omitempty"`
	Parts    []storedPart `cbor:"8,keyasint,omitempty"`
}

// A segment is a run of an object's bytes, stored as one shard on each member.
type segment struct {
	ID   string `cbor:"1,keyasint"`
	Size int64  `cbor:"2,keyasint"`
}

type storedPart struct {
	Number   int      `cbor:"1,keyasint"`
	Size     int64    `cbor:"2,keyasint"`
	ETag     string   `cbor:"3,keyasint"`
	Checksum Checksum `cbor:"4,keyasint,omitzero"`
}

// Strings are stored as byte strings, because headers need not be UTF-8.
var (
	recordEncoding = must(cbor.EncOptions{Sort: cbor.SortCoreDeterministic, String: cbor.StringToByteString}.EncMode())
	recordDecoding = must(cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed,
		DupMapKey:          cbor.DupMapKeyEnforcedAPF,
	}.DecMode())
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// recordSum binds a body to its pool, key and name.
func recordSum(poolID string, d dir, h head, body []byte) []byte {
	sum := sha256.New()
	sum.Write([]byte(poolID + "/" + string(d) + h.name() + "\n"))
	sum.Write(body)
	return sum.Sum(nil)[:recordSumSize]
}

// deletionSum goes in a deletion's name, for it has no body to hold a checksum.
func deletionSum(poolID string, d dir, h head) uint64 {
	h.origin = 0
	return binary.BigEndian.Uint64(recordSum(poolID, d, h, nil))
}

// listedHead reads a name in a key's directory. Another key's deletion is no record here.
func listedHead(poolID string, d dir, name string) (head, bool) {
	h, ok := parseHead(name)
	return h, ok && (h.kind != kindDeleted || h.origin == deletionSum(poolID, d, h))
}

func newRecord(poolID string, h head, body recordBody) (*record, error) {
	d := body.Key.dir()
	if h.kind == kindDeleted {
		h.origin = deletionSum(poolID, d, h)
		return &record{head: h}, nil
	}
	raw, err := recordEncoding.Marshal(body)
	if err != nil {
		return nil, err
	}
	if len(raw)+recordSumSize > maxRecordSize {
		return nil, fmt.Errorf("%w: %d bytes of metadata: keep it under %d", ErrInvalid, len(raw), maxRecordSize)
	}
	// Reading it back proves that it can be read, and shares no memory with the caller.
	return parseRecord(poolID, d, h, append(raw, recordSum(poolID, d, h, raw)...))
}

func parseRecord(poolID string, d dir, h head, raw []byte) (*record, error) {
	if h.kind == kindDeleted {
		return &record{head: h}, nil
	}
	end := len(raw) - recordSumSize
	if end < 0 || !bytes.Equal(raw[end:], recordSum(poolID, d, h, raw[:end])) {
		return nil, fmt.Errorf("%w record: wrong checksum", errDamaged)
	}
	r := &record{head: h, raw: raw}
	if err := recordDecoding.Unmarshal(raw[:end], &r.recordBody); err != nil {
		return nil, fmt.Errorf("%w record: %w", errDamaged, err)
	}
	if r.Code != 0 {
		return nil, fmt.Errorf("%w: the record uses code %d; use a newer lrcpool", ErrFormat, r.Code)
	}
	if !r.consistent(d) {
		return nil, fmt.Errorf("%w record: its body contradicts its name", errDamaged)
	}
	return r, nil
}

func (r *record) consistent(d dir) bool {
	total := int64(len(r.Inline))
	for _, s := range r.Segments {
		if s.Size <= 0 || s.Size > MaxObjectSize || !validSegmentID(s.ID) {
			return false
		}
		total += s.Size
	}
	shaped := len(r.Inline) == 0
	switch r.kind {
	case kindInline:
		shaped = len(r.Segments) == 0
	case kindSingle:
		shaped = len(r.Segments) == 1 && r.Segments[0] == r.onlySegment() && r.Home == ""
	}
	return shaped && total == r.size && r.wellKeyed() && r.Key.dir() == d && r.partsAddUp()
}

func (r *record) wellKeyed() bool {
	switch space := string(r.Key[:min(1, len(r.Key))]); space {
	case partSpace:
		return len(r.Key) == partKeyLength && strings.HasPrefix(string(r.Home), objectSpace)
	case uploadSpace:
		_, _, ok := r.Key.upload()
		return ok && r.Home == ""
	default:
		return space != "" && r.Home == ""
	}
}

func (r *record) partsAddUp() bool {
	left := r.size
	for _, part := range r.Parts {
		if part.Size < 0 || part.Size > left {
			return false
		}
		left -= part.Size
	}
	return left == 0 || len(r.Parts) == 0
}

// onlySegment is the segment of a kindSingle record.
func (h head) onlySegment() segment { return segment{ID: hex64(h.writer), Size: h.size} }

// home is the directory of the record's shards.
func (r recordBody) home() dir {
	if r.Home != "" {
		return r.Home.dir()
	}
	return r.Key.dir()
}

// A segment's id is WRITER, WRITER.N, or for a part UPLOAD.WRITER.N.
func validSegmentID(id string) bool {
	fields := strings.Split(id, ".")
	for _, field := range fields {
		if len(field) > uploadIDLength || !isHex(field) {
			return false
		}
	}
	return len(fields) <= 3
}

// segmentUpload is the upload that a segment was written for, if any.
func segmentUpload(id string) (uploadID string, ok bool) {
	uploadID = segmentFamily(id)
	return uploadID, len(uploadID) == uploadIDLength
}

// segmentFamily is the start that all segments of one record share.
func segmentFamily(id string) string {
	family, _, _ := strings.Cut(id, ".")
	return family
}
