package gateway

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/s3/headers"
)

const maxMetadataBytes = 2 << 10

func (r *request) putObject() error {
	attributes, attributesErr := r.attributes()
	condition, conditionErr := r.writeCondition()
	if err := cmp.Or(attributesErr, conditionErr); err != nil {
		return err
	}
	p, err := r.newPayload()
	if err != nil {
		return err
	}
	object, err := r.put(p, attributes, p.claimed.Algorithm, condition)
	if err != nil {
		return err
	}
	r.describePut(object)
	return r.reply(http.StatusOK)
}

func (r *request) describePut(object *store.Object) {
	r.describeWritten(object)
	r.setETag(object.ETag)
	r.out.Header().Set("X-Amz-Object-Size", strconv.FormatInt(object.Size, 10))
	setChecksum(r.out.Header(), object.Checksum)
}

func (r *request) put(p *payload, attributes store.Attributes, algorithm string, condition store.Condition) (*store.Object, error) {
	options, err := p.options(attributes, store.Checksum{Algorithm: cmp.Or(algorithm, defaultAlgorithm), Type: fullObject})
	if err != nil {
		return nil, err
	}
	options.If = condition
	return r.store.Put(r.Context(), r.bucket, r.key, p.body, p.size, options)
}

// setETag keeps S3's spelling of the name, which some clients look up exactly.
func (r *request) setETag(etag string) { r.out.Header()["ETag"] = []string{quoted(etag)} }

// attributes collects the content headers, metadata, tags and lock of a new object.
func (r *request) attributes() (store.Attributes, error) {
	attributes := headers.Attributes(r.Header)
	size := headers.MetadataSize(attributes.Metadata)
	if size > maxMetadataBytes {
		return attributes, s3err.GetMetadataTooLargeErr(size, maxMetadataBytes)
	}
	if err := utils.ValidateWebsiteRedirectLocation(attributes.Headers[headers.WebsiteRedirect]); err != nil {
		return attributes, err
	}
	var err error
	attributes.Tags, err = tagsOfHeader(r.Header.Get("X-Amz-Tagging"))
	if err != nil {
		return attributes, err
	}
	attributes.Lock, err = r.newLock()
	return attributes, err
}
