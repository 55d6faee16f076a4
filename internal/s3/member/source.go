package member

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"
)

// Errors that a Source's methods wrap, besides those of a Bucket.
var (
	// ErrArchived means that the object must be restored before it can be read.
	ErrArchived = errors.New("the object is archived")
	// ErrForbidden means that access to an object was denied. The keys may be good for others.
	ErrForbidden = errors.New("access to the object is denied")
	// ErrChanged means that the server now has another version than the one that was opened.
	ErrChanged = errors.New("the object changed while it was read")
	// ErrUnordered means that the listing cannot be merged with another.
	ErrUnordered = errors.New("a source must list its keys in ascending byte order; copy this one through the gateway with an S3 client instead")
)

// Source is a bucket, or a prefix in one, that can only be read. Names are
// relative to the prefix.
type Source struct {
	// ListRestores asks the server to show in listings which archived objects are restored.
	ListRestores bool

	bucket s3Bucket
	// firstAPI is set once the server is found to lack ListObjectsV2.
	firstAPI atomic.Bool
	// noTagging is set once it is found to lack tags.
	noTagging atomic.Bool
}

// Source returns the source at a bucket and prefix.
func (c *Client) Source(bucket, prefix string) *Source {
	return &Source{bucket: s3Bucket{client: c, bucket: bucket, prefix: prefix}}
}

// Object is one version of a source's object. The caller closes Body.
type Object struct {
	// Entry has a negative Size if the server did not state one.
	Entry
	Header http.Header
	Body   io.ReadCloser
	// plain is set if the request did not accept gzip. Later ones must match it.
	plain bool
}

func (o Object) options() (options minio.GetObjectOptions) {
	if !o.plain {
		options.Set("Accept-Encoding", "gzip")
	}
	return options
}

func (o Object) zipped() bool { return strings.Contains(o.Header.Get("Content-Encoding"), "gzip") }

// weak ETags, which minio-go leaves with one quote, do not vouch for the bytes.
const weak = `W/"`

// Has reports whether the object was served with an ETag, or with its weak form.
func (o Object) Has(etag string) bool { return strings.TrimPrefix(o.ETag, weak) == etag }

// check compares a later answer, about an object of size bytes, with the first.
func (o Object) check(now minio.ObjectInfo, size int64) error {
	if now.ETag != o.ETag || o.Size >= 0 && size != o.Size || !now.LastModified.Equal(o.Modified) {
		return ErrChanged
	}
	return nil
}

// describe tells apart the refusals that are all one to a member.
func (s *Source) describe(verb, name string, err error) error {
	switch answer, _ := errors.AsType[refusedError](err); {
	case answer.status == http.StatusPreconditionFailed:
		err = ErrChanged
	case answer.code == "InvalidObjectState":
		err = ErrArchived
	case answer.code == "AccessDenied" && verb != "list":
		err = ErrForbidden
	case errors.Is(err, errOutOfPlace):
		err = fmt.Errorf("%w: %w", err, ErrUnordered)
	}
	return s.bucket.describe(verb, name, err)
}

// List is as in Bucket, but falls back to the first ListObjects.
func (s *Source) List(ctx context.Context, prefix, after string, limit int) (Page, error) {
	options := minio.ListObjectsOptions{UseV1: s.firstAPI.Load(), WithRestoreStatus: s.ListRestores}
	page, err := s.bucket.list(ctx, prefix, after, limit, options)
	if !options.UseV1 && mayLackV2(err) {
		options.UseV1 = true
		if page, err = s.bucket.list(ctx, prefix, after, limit, options); err == nil {
			s.firstAPI.Store(true)
		}
	}
	return page, s.describe("list", prefix, err)
}

// mayLackV2 is true of a server that refuses ListObjectsV2, and of one that takes
// it for the first ListObjects, and so gives no token and ignores start-after.
func mayLackV2(err error) bool {
	answer, _ := errors.AsType[refusedError](err)
	return answer.status == http.StatusNotImplemented || answer.status == http.StatusBadRequest ||
		minio.ToErrorResponse(err).Code == minio.NotImplemented || errors.Is(err, errOutOfPlace)
}

// Open streams a listed object, or a later version, as it is stored. If the
// answer states no size, the caller must hold it to the listed one.
//
// Some servers unzip a gzip object unless the request accepts gzip, and some
// proxies zip any object if it does. The listed size tells which answer is right.
func (s *Source) Open(ctx context.Context, listed Entry) (Object, error) {
	object, err := s.open(ctx, listed.Name, false)
	if err != nil {
		return Object{}, err
	}
	if !object.zipped() {
		sameVersion := object.Has(listed.ETag) && object.Modified.Unix() == listed.Modified.Unix()
		if !sameVersion || listed.ETag == "" || object.Size < 0 || object.Size == listed.Size {
			return object, nil
		}
	} else if object.Size == listed.Size && !strings.HasPrefix(object.ETag, weak) {
		return object, nil
	}

	plain, err := s.open(ctx, listed.Name, true)
	if err == nil {
		fits := plain.Size == listed.Size || plain.Size < 0 && strings.HasPrefix(object.ETag, weak)
		if plain.zipped() || fits && (plain.ETag == listed.ETag || listed.ETag == "") {
			_ = object.Body.Close()
			return plain, nil
		}
		_ = plain.Body.Close()
		if object.Size < 0 {
			return object, nil
		}
		err = s.describe("get", listed.Name, fmt.Errorf("it is listed with %d bytes and served with %d: it has just changed, or a proxy recodes it", listed.Size, object.Size))
	}
	_ = object.Body.Close()
	return Object{}, err
}

func (s *Source) open(ctx context.Context, name string, plain bool) (Object, error) {
	body, info, err := s.bucket.get(ctx, name, 0, -1, Object{plain: plain}.options())
	if err != nil {
		return Object{}, s.describe("get", name, err)
	}
	return Object{Entry: entryOf(name, info), Header: body.call.header, Body: body, plain: plain}, nil
}

// Resumable reports whether Resume could tell this version from another.
func (o Object) Resumable() bool {
	return o.Size > 0 && o.ETag != "" && !strings.HasPrefix(o.ETag, weak)
}

// Resume streams the same version of a Resumable object from offset, which is below its size.
func (s *Source) Resume(ctx context.Context, object Object, offset int64) (io.ReadCloser, error) {
	options := object.options()
	options.Set("If-Match", `"`+object.ETag+`"`)
	body, info, err := s.bucket.get(ctx, object.Name, offset, object.Size-offset, options)
	if err != nil {
		return nil, s.describe("resume", object.Name, err)
	}
	// Not every server heeds If-Match. A total of "*" is no evidence of a change.
	size := object.Size
	_, total, _ := strings.Cut(body.call.header.Get("Content-Range"), "/")
	if stated, err := strconv.ParseInt(total, 10, 64); err == nil {
		size = stated
	}
	if err := object.check(info, size); err != nil {
		_ = body.Close()
		return nil, s.describe("resume", object.Name, err)
	}
	return body, nil
}

// Confirm returns ErrChanged unless the object is still the version that was opened.
func (s *Source) Confirm(ctx context.Context, object Object) error {
	b := &s.bucket
	op := b.client.begin(ctx)
	defer op.end()
	body, info, _, err := b.client.read(op.ctx, http.MethodHead, b.bucket, b.prefix+object.Name, object.options())
	if err != nil {
		return s.describe("head", object.Name, op.explain(err))
	}
	_ = body.Close()
	return s.describe("head", object.Name, object.check(info, info.Size))
}
