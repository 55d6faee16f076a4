package member

import (
	"context"
	"encoding/xml"
	"io"
	"net/http"

	"github.com/minio/minio-go/v7"
)

// Source is a bucket, or a prefix in one, that can only be read. Names are
// relative to the prefix.
type Source struct{ bucket s3Bucket }

// Source returns the source at a bucket and prefix.
func (c *Client) Source(bucket, prefix string) *Source {
	return &Source{s3Bucket{client: c, bucket: bucket, prefix: prefix}}
}

// Object is one version of a source's object. The caller closes Body.
type Object struct {
	// Entry has a negative Size if the server did not state one.
	Entry
	Header http.Header
	Body   io.ReadCloser
}

// List is as in Bucket.
func (s *Source) List(ctx context.Context, prefix, after string, limit int) (Page, error) {
	return s.bucket.List(ctx, prefix, after, limit)
}

// Open streams a whole object, as Bucket.Get does.
func (s *Source) Open(ctx context.Context, name string) (Object, error) {
	body, info, err := s.bucket.get(ctx, name, 0, -1)
	if err != nil {
		return Object{}, s.bucket.describe("get", name, err)
	}
	return Object{Entry: entryOf(name, info), Header: body.call.header, Body: body}, nil
}

// Stat returns the Entry that Open would, without the object's bytes.
func (s *Source) Stat(ctx context.Context, name string) (Entry, error) {
	b := &s.bucket
	op := b.client.begin(ctx)
	defer op.end()
	info, err := b.client.core.StatObject(op.ctx, b.bucket, b.prefix+name, minio.StatObjectOptions{})
	return entryOf(name, info), b.describe("head", name, op.explain(err))
}

// Tags returns an object's tags.
func (s *Source) Tags(ctx context.Context, name string) (map[string]string, error) {
	b := &s.bucket
	op := b.client.begin(ctx)
	defer op.end()
	op.root = "<Tagging"
	// The document is read here because minio-go refuses tags that S3 allows.
	_, err := b.client.core.GetObjectTagging(op.ctx, b.bucket, b.prefix+name, minio.GetObjectTaggingOptions{})
	var tagging struct {
		Tags []struct{ Key, Value string } `xml:"TagSet>Tag"`
	}
	if op.document != nil {
		err = xml.Unmarshal(op.document, &tagging)
	}
	if err != nil {
		return nil, b.describe("get the tags of", name, op.explain(err))
	}
	tags := make(map[string]string, len(tagging.Tags))
	for _, tag := range tagging.Tags {
		tags[tag.Key] = tag.Value
	}
	return tags, nil
}
