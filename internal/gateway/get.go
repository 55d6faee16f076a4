package gateway

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/s3/headers"
)

// responseOverrides maps query parameters to the headers that they replace.
var responseOverrides = map[string]string{
	"response-cache-control":       "Cache-Control",
	"response-content-disposition": "Content-Disposition",
	"response-content-encoding":    "Content-Encoding",
	"response-content-language":    "Content-Language",
	"response-content-type":        "Content-Type",
	"response-expires":             "Expires",
}

// span is the bytes of an object that a read asks for.
type span struct {
	offset, length int64
	partial        bool
	// checksum covers exactly these bytes, or is empty.
	checksum store.Checksum
}

// getObject answers GET and HEAD.
func (r *request) getObject() error {
	partNumber, err := r.readOptions()
	if err != nil {
		return err
	}
	object, err := r.store.GetVersion(r.Context(), r.bucket, r.key, r.versionID(), func(likely store.ObjectInfo) (offset, length int64) {
		if r.Method == http.MethodHead || failedCondition(r.Header, "", likely) != "" {
			return 0, 0
		}
		wanted, _ := r.span(&store.Object{ObjectInfo: likely}, partNumber) // empty after an error
		return wanted.offset, wanted.length
	})
	if err != nil {
		return err
	}
	bucket := r.bucketOf(object)
	r.setHeader(versionHeader, shownID(object, bucket))
	r.describeExpiry(object, bucket)
	if failed := failedCondition(r.Header, "", object.ObjectInfo); failed == ifNoneMatch || failed == ifModifiedSince {
		r.setValidators(object)
		return r.reply(http.StatusNotModified)
	} else if failed != "" {
		return s3err.GetPreconditionFailedErr(s3err.Condition(failed))
	}
	wanted, err := r.span(object, partNumber)
	if err != nil {
		if partNumber == 0 {
			r.out.Header().Set("Content-Range", fmt.Sprintf("bytes */%d", object.Size))
		}
		return err
	}
	if r.Method == http.MethodHead {
		return r.reply(r.describe(object, wanted))
	}
	body, err := object.Open(r.Context(), wanted.offset, wanted.length)
	if err != nil {
		return err
	}
	defer func() { _ = body.Close() }()
	r.out.WriteHeader(r.describe(object, wanted))
	// After a failure the body is shorter than its Content-Length, and net/http
	// closes the connection: no client takes that for the whole object.
	if sent, err := io.Copy(&r.out, body); err != nil && r.out.err == nil && r.Context().Err() == nil {
		r.server.metrics.cut.Inc()
		r.server.logger.Warn("download cut short", "bucket", r.bucket, "key", r.key, "request", r.id, "sent", sent, "error", err)
	}
	return nil
}

// readOptions checks a read's arguments, and returns its part number or zero.
func (r *request) readOptions() (int, error) {
	if mode := r.Header.Get("X-Amz-Checksum-Mode"); mode != "" && !strings.EqualFold(mode, "ENABLED") {
		return 0, s3err.GetInvalidChecksumHeaderErr("x-amz-checksum-mode")
	}
	for _, parameter := range sortedNames(r.query) {
		if responseOverrides[parameter] != "" && !headerValue.MatchString(r.query.Get(parameter)) {
			return 0, unfitForHeader(parameter)
		}
	}
	if !r.query.Has("partNumber") {
		return 0, nil
	}
	number, err := r.partNumber()
	if err == nil && r.Header.Get("Range") != "" {
		err = s3err.GetAPIError(s3err.ErrRangeAndPartNumber)
	}
	return number, err
}

func (r *request) span(object *store.Object, partNumber int) (span, error) {
	whole := span{length: object.Size, checksum: object.Checksum}
	if partNumber == 0 {
		if !rangeApplies(r.Header.Get("If-Range"), object.ObjectInfo) {
			return whole, nil
		}
		offset, length, partial, err := backend.ParseObjectRange(object.Size, r.Header.Get("Range"))
		if err != nil {
			return span{}, err
		} else if !partial {
			return whole, nil
		}
		return span{offset: offset, length: length, partial: true}, nil
	}
	if count := max(object.PartCount, 1); partNumber > count {
		return span{}, s3err.GetInvalidPartNumberRangeErr(int32(count), int32(partNumber))
	}
	if object.PartCount == 0 {
		whole.partial = whole.length > 0
		return whole, nil
	}
	return r.spanOfPart(object, partNumber)
}

func (r *request) spanOfPart(object *store.Object, ordinal int) (span, error) {
	part, offset, err := object.Part(r.Context(), ordinal)
	if err != nil {
		return span{}, err
	}
	wanted := span{offset: offset, length: part.Size, partial: object.Size > 0}
	if object.Checksum.Type == composite { // under FULL_OBJECT it would pass for the object's
		wanted.checksum = part.Checksum
		wanted.checksum.Type = composite
	}
	return wanted, nil
}

// setValidators sets the headers that even a 304 has.
func (r *request) setValidators(object *store.Object) {
	r.setETag(object.ETag)
	r.out.Header().Set("Last-Modified", object.Modified.UTC().Format(http.TimeFormat))
	for _, name := range []string{"Cache-Control", "Expires"} {
		r.setHeader(name, object.Headers[name])
	}
}

// describe sets the headers of a successful read, and returns its status.
func (r *request) describe(object *store.Object, wanted span) int {
	r.setValidators(object)
	if !r.anonymous() {
		r.describeLock(object.Lock)
	}
	header := r.out.Header()
	for name, value := range object.Headers {
		header.Set(name, value)
	}
	header.Set("Content-Type", cmp.Or(object.Headers["Content-Type"], "binary/octet-stream"))
	for parameter, name := range responseOverrides {
		r.setHeader(name, r.query.Get(parameter))
	}
	for name, value := range headers.ServedMetadata(object.Metadata) {
		header["x-amz-meta-"+name] = []string{value} // botocore shows users the case
	}
	header.Set("Accept-Ranges", "bytes")
	header.Set("Content-Length", strconv.FormatInt(wanted.length, 10))
	header.Set("X-Amz-Storage-Class", storageClass)
	if len(object.Tags) > 0 && !r.anonymous() {
		header.Set("X-Amz-Tagging-Count", strconv.Itoa(len(object.Tags)))
	}
	if object.PartCount > 0 && r.query.Has("partNumber") {
		header.Set("X-Amz-Mp-Parts-Count", strconv.Itoa(object.PartCount))
	}
	if r.Header.Get("X-Amz-Checksum-Mode") != "" {
		setChecksum(header, wanted.checksum)
	}
	if !wanted.partial {
		return http.StatusOK
	}
	if wanted.length > 0 { // an empty last part has no range to name
		header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", wanted.offset, wanted.offset+wanted.length-1, object.Size))
	}
	return http.StatusPartialContent
}

type objectParts struct {
	PartsCount int
	partPage
}

func (r *request) getObjectAttributes() error {
	wanted, err := utils.ParseObjectAttributes(r.signed)
	if err != nil {
		return cmp.Or(r.requireBucket(), err)
	}
	object, err := r.version()
	if err != nil {
		return err
	}
	var result struct {
		ETag         string `xml:",omitempty"`
		Checksum     *objectChecksum
		ObjectParts  *objectParts
		StorageClass string `xml:",omitempty"`
		ObjectSize   *int64
	}
	for attribute := range wanted {
		switch attribute {
		case s3response.ObjectAttributesEtag:
			result.ETag = object.ETag
		case s3response.ObjectAttributesChecksum:
			checksum := object.Checksum
			checksum.Value, _, _ = strings.Cut(checksum.Value, "-") // S3 leaves out the count here
			result.Checksum = new(newObjectChecksum(checksum))
		case s3response.ObjectAttributesObjectParts:
			if result.ObjectParts, err = r.objectParts(object); err != nil {
				return err
			}
		case s3response.ObjectAttributesStorageClass:
			result.StorageClass = storageClass
		case s3response.ObjectAttributesObjectSize:
			result.ObjectSize = &object.Size
		}
	}
	r.out.Header().Set("Last-Modified", object.Modified.UTC().Format(http.TimeFormat))
	return r.replyXML("GetObjectAttributesResponse", result)
}

func (r *request) objectParts(object *store.Object) (*objectParts, error) {
	limit, err := utils.ParseMaxLimiter(r.Header.Get("X-Amz-Max-Parts"), utils.LimiterTypeMaxParts)
	if err != nil {
		return nil, err
	}
	after, err := parsePartMarker(r.Header.Get("X-Amz-Part-Number-Marker"))
	if err != nil || object.PartCount == 0 {
		return nil, err
	}
	result := &objectParts{object.PartCount, partPage{PartNumberMarker: after, MaxParts: int(limit)}}
	for part, err := range object.Parts(r.Context()) {
		if err != nil {
			return nil, err
		}
		if part.Number <= after {
			continue
		}
		if result.IsTruncated = len(result.Part) == result.MaxParts; result.IsTruncated {
			break
		}
		result.add(partEntry{PartNumber: part.Number, Size: part.Size, Checksum: newChecksumElement(part.Checksum)})
	}
	return result, nil
}
