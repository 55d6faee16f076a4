package state

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
)

// A Bucket is one that clients see. All times in rows are Unix milliseconds.
type Bucket struct {
	Created int64 `cbor:"1,keyasint"`
	// Configured changes with every setting and document.
	Configured uint64 `cbor:"2,keyasint,omitempty"`
	Contents   `cbor:"3,keyasint"`
	Settings   `cbor:"4,keyasint,omitzero"`
	// Uploading adds up the Bytes of its open uploads.
	Uploading int64 `cbor:"5,keyasint,omitempty"`
}

// Contents counts versions and their bytes. Objects are the current ones, and Noncurrent the others but for the delete Markers.
type Contents struct {
	Objects         int64 `cbor:"1,keyasint,omitempty"`
	Bytes           int64 `cbor:"2,keyasint,omitempty"`
	Noncurrent      int64 `cbor:"3,keyasint,omitempty"`
	NoncurrentBytes int64 `cbor:"4,keyasint,omitempty"`
	Markers         int64 `cbor:"5,keyasint,omitempty"`
}

func (c *Contents) count(o *Object, sign int64) {
	switch {
	case o == nil:
	case o.Marker:
		c.Markers += sign
	case o.Superseded != 0:
		c.Noncurrent += sign
		c.NoncurrentBytes += sign * o.Size
	default:
		c.Objects += sign
		c.Bytes += sign * o.Size
	}
}

// Settings are those that commands go by. The others are a bucket's documents.
type Settings struct {
	Versioning Versioning `cbor:"1,keyasint,omitempty"`
	// Locking lets versions be locked. It needs versioning, and both then stay on. Retention is the default for new versions.
	Locking   bool             `cbor:"2,keyasint,omitempty"`
	Retention DefaultRetention `cbor:"3,keyasint,omitzero"`
	Quota     Quota            `cbor:"4,keyasint,omitzero"`
}

// Versioning is as in S3. The zero value is a bucket that never had it.
type Versioning string

// The states of versioning.
const (
	Enabled   Versioning = "Enabled"
	Suspended Versioning = "Suspended"
)

// A Quota limits a bucket's versions, current or not. The parts of open uploads count among the bytes. Zero is no limit.
type Quota struct {
	Objects int64 `cbor:"1,keyasint,omitempty"`
	Bytes   int64 `cbor:"2,keyasint,omitempty"`
}

// used is what counts against the quota.
func (b *Bucket) used() Quota {
	return Quota{Objects: b.Objects + b.Noncurrent, Bytes: b.Bytes + b.NoncurrentBytes + b.Uploading}
}

// requireRoom judges all that the command has done to a bucket. One that is over its quota may shrink, or stay as it is.
func (tx *tx) requireRoom(name string) Refusal {
	bucket := tx.bucket(name)
	if bucket.Quota == (Quota{}) {
		return accepted
	}
	// The bucket's row changes only once the command has run.
	before, after := readOrZero[Bucket](tx, bucketKey(name)).used(), bucket.used()
	exceeds := func(limit, before, after int64) bool { return limit > 0 && after > max(limit, before) }
	if exceeds(bucket.Quota.Objects, before.Objects, after.Objects) || exceeds(bucket.Quota.Bytes, before.Bytes, after.Bytes) {
		return OverQuota
	}
	return accepted
}

func (s State) Bucket(ctx context.Context, name string) (*Bucket, error) {
	return get[Bucket](ctx, s.Rows, bucketKey(name))
}

func (s State) Buckets() *Cursor[Bucket] { return scan[Bucket](s.Rows, bucketSpace, "", "") }

// A bucket's documents may be long, so each has a row of its own. No command reads them.
const (
	CORS      = "cors"
	Lifecycle = "lifecycle"
)

// Document returns one of a bucket's, or "".
func (s State) Document(ctx context.Context, bucket, name string) (string, error) {
	return getOrZero[string](ctx, s.Rows, documentsKey(bucket)+name)
}

// Documents has all of a bucket's.
func (s State) Documents(bucket string) *Cursor[string] {
	return scan[string](s.Rows, documentsKey(bucket), "", "")
}

// BucketsWith returns the names of those that have a document.
func (s State) BucketsWith(ctx context.Context, document string) (buckets []string, _ error) {
	for all := scan[string](s.Rows, documentSpace, "", ""); ; {
		name, text, err := all.Next(ctx)
		if text == nil {
			return buckets, err
		}
		if bucket, ok := strings.CutSuffix(name, "\x00"+document); ok {
			buckets = append(buckets, bucket)
		}
	}
}

// bucket may be changed in place. It is nil if there is none.
func (tx *tx) bucket(name string) *Bucket {
	if tx.buckets[name] == nil {
		tx.buckets[name] = read[Bucket](tx, bucketKey(name))
	}
	return tx.buckets[name]
}

// CreateBucket makes an empty bucket. Here and in other commands, a time of zero stands for the entry's.
type CreateBucket struct {
	Bucket   string   `cbor:"1,keyasint"`
	Created  int64    `cbor:"2,keyasint,omitempty"`
	Settings Settings `cbor:"3,keyasint,omitzero"`
}

func (c *CreateBucket) run(tx *tx) Refusal {
	if tx.bucket(c.Bucket) != nil {
		return BucketExists
	}
	tx.buckets[c.Bucket] = &Bucket{Created: cmp.Or(c.Created, tx.now), Settings: c.Settings}
	return tx.configured(c.Bucket, Change{Action: CreatedBucket})
}

// configured follows every change of a bucket's settings.
func (tx *tx) configured(name string, change Change) Refusal {
	bucket := tx.bucket(name)
	if bucket.Locking && bucket.Versioning != Enabled {
		return NeedsVersioning
	}
	bucket.Configured = tx.newStamp()
	change.Bucket = name
	tx.record(change)
	return accepted
}

// DeleteBucket removes a bucket that has no versions, and aborts its uploads.
type DeleteBucket struct {
	Bucket string `cbor:"1,keyasint"`
}

func (c *DeleteBucket) run(tx *tx) Refusal {
	bucket := read[Bucket](tx, bucketKey(c.Bucket))
	if bucket == nil {
		return NoBucket
	}
	if bucket.Contents != (Contents{}) {
		return BucketNotEmpty
	}
	each(tx, uploadsKey(c.Bucket), func(name string, upload *Upload) {
		tx.delete(uploadsKey(c.Bucket) + name)
		tx.releaseComposite(upload.Composite)
	})
	each(tx, documentsKey(c.Bucket), func(name string, _ *string) { tx.delete(documentsKey(c.Bucket) + name) })
	tx.delete(bucketKey(c.Bucket))
	tx.record(Change{Action: DeletedBucket, Bucket: c.Bucket})
	return accepted
}

// Configure changes those of a bucket's settings and documents that it has.
type Configure struct {
	Bucket     string     `cbor:"1,keyasint"`
	Versioning Versioning `cbor:"2,keyasint,omitempty"`
	// Retention turns locking on, even if it is zero.
	Retention *DefaultRetention `cbor:"3,keyasint,omitempty"`
	Quota     *Quota            `cbor:"4,keyasint,omitempty"`
	// Documents are by name. An empty one is removed.
	Documents map[string]string `cbor:"5,keyasint,omitempty"`
	// Created, unless it is zero, must be the bucket's.
	Created int64 `cbor:"6,keyasint,omitempty"`
}

func (c *Configure) run(tx *tx) Refusal {
	bucket := tx.bucket(c.Bucket)
	if bucket == nil || c.Created != 0 && c.Created != bucket.Created {
		return NoBucket
	}
	changed := slices.Sorted(maps.Keys(c.Documents))
	if c.Versioning != "" {
		bucket.Versioning = c.Versioning
		changed = append(changed, "versioning "+string(c.Versioning))
	}
	if c.Retention != nil {
		bucket.Locking, bucket.Retention = true, *c.Retention
		changed = append(changed, "object lock")
	}
	if c.Quota != nil {
		bucket.Quota = *c.Quota
		changed = append(changed, "quota")
	}
	for name, text := range c.Documents {
		tx.setDocument(c.Bucket, name, text)
	}
	return tx.configured(c.Bucket, Change{Action: ConfiguredBucket, Detail: strings.Join(changed, ", ")})
}

func (tx *tx) setDocument(bucket, name, text string) {
	if text == "" {
		tx.delete(documentsKey(bucket) + name)
		return
	}
	tx.put(documentsKey(bucket)+name, text)
}
