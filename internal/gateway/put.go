package gateway

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/store"
)

const (
	metadataPrefix   = "X-Amz-Meta-"
	websiteRedirect  = "X-Amz-Website-Redirect-Location"
	maxMetadataBytes = 2 << 10
)

// storedHeaders come back with the object that they were sent with.
var storedHeaders = []string{
	"Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language", "Content-Type", "Expires", websiteRedirect,
}

func (r *request) putObject() error {
	attributes, err := r.attributes()
	if err != nil {
		return err
	}
	p, err := r.newPayload()
	if err != nil {
		return err
	}
	object, err := r.put(p, attributes, p.claimed.Algorithm)
	if err != nil {
		return err
	}
	r.setETag(object.ETag)
	r.out.Header().Set("X-Amz-Object-Size", strconv.FormatInt(object.Size, 10))
	setChecksum(r.out.Header(), object.Checksum)
	return r.reply(http.StatusOK)
}

func (r *request) put(p *payload, attributes store.Attributes, algorithm string) (*store.Object, error) {
	options, err := p.options(attributes, store.Checksum{Algorithm: cmp.Or(algorithm, defaultAlgorithm), Type: fullObject})
	if err != nil {
		return nil, err
	}
	return r.store.Put(r.Context(), r.bucket, r.key, p.body, p.size, options)
}

// setETag keeps S3's spelling of the name, which some clients look up exactly.
func (r *request) setETag(etag string) { r.out.Header()["ETag"] = []string{quoted(etag)} }

// attributes collects the content headers, metadata and tags of a new object.
func (r *request) attributes() (store.Attributes, error) {
	attributes := store.Attributes{Headers: map[string]string{}, Metadata: map[string]string{}}
	size := 0
	for name, values := range r.Header {
		value := strings.Join(values, ",")
		if name == "Content-Encoding" {
			value = withoutChunking(value)
		}
		if suffix, ok := strings.CutPrefix(name, metadataPrefix); ok {
			attributes.Metadata[strings.ToLower(suffix)] = value
			size += len(suffix) + len(value)
		} else if value != "" && slices.Contains(storedHeaders, name) {
			attributes.Headers[name] = value
		}
	}
	if size > maxMetadataBytes {
		return attributes, s3err.GetMetadataTooLargeErr(size, maxMetadataBytes)
	}
	if err := utils.ValidateWebsiteRedirectLocation(attributes.Headers[websiteRedirect]); err != nil {
		return attributes, err
	}
	var err error
	if attributes.Tags, err = backend.ParseObjectTags(r.Header.Get("X-Amz-Tagging")); err != nil {
		return attributes, err
	}
	if len(attributes.Tags) > int(utils.TagLimitObject) {
		return attributes, s3err.GetAPIError(s3err.ErrObjectTaggingLimited)
	}
	return attributes, nil
}

// withoutChunking drops the coding that describes the request, not the object.
func withoutChunking(encoding string) string {
	codings := slices.DeleteFunc(strings.Split(encoding, ","), func(coding string) bool {
		return strings.TrimSpace(coding) == "aws-chunked"
	})
	return strings.TrimSpace(strings.Join(codings, ","))
}
