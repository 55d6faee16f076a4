package store

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
)

// A key names one register. Buckets, objects, parts and uploads share one
// ordered space, told apart by the first byte, so one walk repairs them all.
type key string

const (
	bucketSpace = "b"
	objectSpace = "o"
	partSpace   = "p"
	uploadSpace = "u"

	maxBucketLength = 63
	uploadIDLength  = 32
	partKeyLength   = 1 + uploadIDLength + 2

	// segmentBytes of a key go in one path segment. That bounds the size of a
	// directory on a file-backed member.
	segmentBytes = 3
	// cutLength bytes of a key are spelled out; a longer key is hashed as well.
	cutLength = 300
	// hashedMark starts the hash. It sorts after every hex digit.
	hashedMark = "x"
	// pastNames, appended to a directory, sorts after every name in it.
	pastNames = "~"
)

func bucketKey(bucket string) key { return key(bucketSpace + bucket) }

func objectKey(bucket, name string) key { return key(objectSpace + bucket + "\x00" + name) }

func uploadsKey(bucket, prefix string) key { return key(uploadSpace + bucket + "\x00" + prefix) }

// uploadKey is the register of an upload to the given object.
func uploadKey(object key, id string) key { return uploadSpace + object[1:] + key("\x00"+id) }

func partsKey(uploadID string) key { return key(partSpace + uploadID) }

func partKey(uploadID string, number int) key {
	return partsKey(uploadID) + key([]byte{byte(number >> 8), byte(number)})
}

// object splits the key of an object.
func (k key) object() (bucket, name string) {
	bucket, name, _ = strings.Cut(string(k[1:]), "\x00")
	return bucket, name
}

// upload splits the key of an upload.
func (k key) upload() (object key, id string, ok bool) {
	end := len(k) - uploadIDLength - 1
	if end < 1 || k[end] != 0 {
		return "", "", false
	}
	return objectSpace + k[1:end], string(k[end+1:]), true
}

// String describes the key for reports.
func (k key) String() string {
	switch {
	case strings.HasPrefix(string(k), objectSpace):
		bucket, name := k.object()
		return bucket + "/" + name
	case strings.HasPrefix(string(k), bucketSpace):
		return "bucket " + string(k[1:])
	case strings.HasPrefix(string(k), partSpace) && len(k) == partKeyLength:
		return fmt.Sprintf("part %d of upload %s", partNumber(k), string(k[1:len(k)-2]))
	}
	if object, id, ok := k.upload(); ok {
		return fmt.Sprintf("upload %s of %s", id, object)
	}
	return fmt.Sprintf("%q", string(k))
}

// successor is the least key after every key that starts with k. Keys start
// with a letter, so there always is one.
func (k key) successor() key {
	next := []byte(k)
	for next[len(next)-1] == 0xff {
		next = next[:len(next)-1]
	}
	next[len(next)-1]++
	return key(next)
}

// pathPrefix starts the directory of every key that starts with k, and sorts
// before the directory of every key from k on.
func (k key) pathPrefix() string {
	rest := []byte(k[:min(len(k), cutLength)])
	path := make([]byte, 0, len(rest)*7/3+2)
	for ; len(rest) >= segmentBytes; rest = rest[segmentBytes:] {
		path = append(hex.AppendEncode(path, rest[:segmentBytes]), '/')
	}
	return string(hex.AppendEncode(path, rest))
}

// A dir is the directory of one key's records, and of its shards. It ends in a
// slash and holds no other directory. Dirs sort as their keys do, except among
// hashed keys with the same first cutLength bytes.
type dir string

func (k key) dir() dir {
	switch {
	case len(k) > cutLength:
		sum := sha256.Sum256([]byte(k))
		return dir(fmt.Sprintf("%s%s%x/%x/", k.pathPrefix(), hashedMark, sum[:1], sum[1:16]))
	case len(k)%segmentBytes == 0:
		return dir(k.pathPrefix() + "0/")
	default:
		return dir(k.pathPrefix() + "/")
	}
}

// hashedGroup is the path prefix of all keys that were cut to the same bytes
// as d's, or empty if d spells its key out.
func (d dir) hashedGroup() string {
	return string(d[:strings.Index(string(d), hashedMark)+1])
}

// spelled returns the bytes of the key that d spells out.
func (d dir) spelled() (key, bool) {
	path, _, _ := strings.Cut(string(d), hashedMark)
	path = strings.TrimSuffix(path, "/0/")
	raw, err := hex.DecodeString(strings.ReplaceAll(path, "/", ""))
	return key(raw), err == nil && len(raw) > 0
}

// valid reports whether some key could have this directory.
func (d dir) valid() bool {
	k, ok := d.spelled()
	group := d.hashedGroup()
	if !ok || group == "" {
		return ok && len(k) <= cutLength && k.dir() == d
	}
	hash := string(d[len(group):])
	return len(k) == cutLength && group == k.pathPrefix()+hashedMark &&
		len(hash) == 34 && hash[2] == '/' && hash[33] == '/' && isHex(hash[:2]) && isHex(hash[3:33])
}

func (d dir) inSpace(space string) bool { return strings.HasPrefix(string(d), key(space).pathPrefix()) }

// splitPath splits a name under records/ or shards/ into directory and file.
func splitPath(path string) (dir, string) {
	end := strings.LastIndexByte(path, '/') + 1
	return dir(path[:end]), path[end:]
}

func isHex(text string) bool {
	return text != "" && strings.Trim(text, "0123456789abcdef") == ""
}

func checkBucket(bucket string) error {
	if bucket == "" || len(bucket) > maxBucketLength || strings.ContainsAny(bucket, "\x00/") {
		return fmt.Errorf("%w: bucket name %q: use 1 to %d letters, digits, dots and hyphens", ErrInvalid, bucket, maxBucketLength)
	}
	return nil
}

func checkObject(bucket, name string) error {
	if name == "" || len(name) > MaxKeyLength {
		return fmt.Errorf("%w: a key of %d bytes: use 1 to %d", ErrInvalid, len(name), MaxKeyLength)
	}
	return checkBucket(bucket)
}
