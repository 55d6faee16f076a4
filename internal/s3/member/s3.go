package member

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

// s3Bucket implements Bucket.
type s3Bucket struct {
	client         *Client
	bucket, prefix string
	habits         habits
}

func (b *s3Bucket) describe(verb, name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %q: %w", verb, b.path(name), err)
}

func (b *s3Bucket) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	if length == 0 {
		return http.NoBody, nil
	}
	body, info, err := b.get(ctx, name, offset, length, minio.GetObjectOptions{})
	if err != nil {
		return nil, b.describe("get", name, err)
	}
	b.habits.noteVersion(info.VersionID)
	return body, nil
}

func (b *s3Bucket) get(ctx context.Context, name string, offset, length int64, options minio.GetObjectOptions) (*download, minio.ObjectInfo, error) {
	if length > 0 {
		if offset < 0 {
			return nil, minio.ObjectInfo{}, fmt.Errorf("offset %d is negative", offset)
		}
		options.Set("Range", fmt.Sprintf("bytes=%d-%d", offset, offset+length-1))
	}
	op := b.client.begin(ctx)
	body, info, header, err := b.client.read(op.ctx, http.MethodGet, b.bucket, b.prefix+name, options)
	if err != nil {
		defer op.end()
		return nil, info, op.explain(err)
	}
	op.pause()
	answer := &download{call: op, body: body, left: length}
	if length < 0 {
		offset, answer.left = 0, info.Size
	}
	if err := checkRange(header.Get("Content-Range"), info.Size, offset, answer.left); err != nil {
		return nil, info, errors.Join(err, answer.Close())
	}
	if total := header.Get("Content-Range"); length < 0 && total != "" && !strings.HasSuffix(total, fmt.Sprintf("/%d", info.Size)) {
		return nil, info, errors.Join(fmt.Errorf("asked for the whole object and got %q", total), answer.Close())
	}
	return answer, info, nil
}

// read sends a GET or a HEAD. minio-go refuses a key that is only white space,
// which S3 allows, but it will presign a request for one.
func (c *Client) read(ctx context.Context, method, bucket, key string, options minio.GetObjectOptions) (io.ReadCloser, minio.ObjectInfo, http.Header, error) {
	switch blank := key != "" && strings.TrimSpace(key) == ""; {
	case !blank && method == http.MethodGet:
		return c.core.GetObject(ctx, bucket, key, options)
	case !blank:
		info, err := c.core.StatObject(ctx, bucket, key, options)
		return http.NoBody, info, nil, err
	}
	// The signature lasts as long as S3 lets clocks differ.
	address, err := c.core.Presign(ctx, method, bucket, key, 15*time.Minute, nil)
	if err != nil {
		return nil, minio.ObjectInfo{}, nil, err
	}
	// An http.Client would quote the signed address in its errors.
	request := &http.Request{Method: method, URL: address, Header: options.Header()}
	response, err := c.sender.RoundTrip(request.WithContext(ctx))
	if err != nil {
		return nil, minio.ObjectInfo{}, nil, err
	}
	info, err := minio.ToObjectInfo(bucket, key, response.Header)
	if err != nil {
		return nil, info, nil, errors.Join(err, response.Body.Close())
	}
	return response.Body, info, response.Header, nil
}

// checkRange compares an answer of size bytes, if known, with what was asked for.
func checkRange(contentRange string, size, offset, length int64) error {
	first, last, total := int64(0), size-1, size
	if contentRange != "" {
		// The total may be "*", and then stays unknown.
		total = -1
		if n, _ := fmt.Sscanf(contentRange, "bytes %d-%d/%d", &first, &last, &total); n < 2 {
			return fmt.Errorf("malformed Content-Range %q", contentRange)
		}
	}
	switch {
	case total >= 0 && total < offset+length:
		return ErrShort
	case first != offset, last != offset+length-1, size >= 0 && size != length:
		return rangeError{fmt.Errorf("asked for %d bytes at %d and got %d at %d", length, offset, size, first)}
	}
	return nil
}

func entryOf(name string, info minio.ObjectInfo) Entry {
	cold := info.StorageClass == "GLACIER" || info.StorageClass == "DEEP_ARCHIVE"
	restored := info.Restore != nil && !info.Restore.OngoingRestore
	return Entry{Name: name, Size: info.Size, Modified: info.LastModified, ETag: info.ETag, Archived: cold && !restored}
}

func (b *s3Bucket) Delete(ctx context.Context, name string) error { return b.remove(ctx, name, "") }

func (b *s3Bucket) remove(ctx context.Context, name, version string) error {
	op := b.client.begin(ctx)
	defer op.end()
	err := op.explain(b.client.core.RemoveObject(op.ctx, b.bucket, b.prefix+name, minio.RemoveObjectOptions{VersionID: version}))
	if op.header.Get("X-Amz-Delete-Marker") == "true" {
		b.habits.hides.Store(true)
	}
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return b.describe("delete", name, err)
}

// Create looks first, because keys that may use a bucket often may not make one.
func (b *s3Bucket) Create(ctx context.Context) error {
	if _, err := b.List(ctx, "", "", 1); !errors.Is(err, ErrNoBucket) {
		return err
	}
	op := b.client.begin(ctx)
	defer op.end()
	err := op.explain(b.client.core.MakeBucket(context.WithValue(op.ctx, newBucketKey{}, b.bucket), b.bucket, minio.MakeBucketOptions{}))
	if err != nil {
		if _, again := b.List(ctx, "", "", 1); again == nil {
			return nil // someone else made it meanwhile
		}
	}
	return b.describe("create", "", err)
}
