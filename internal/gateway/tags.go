package gateway

import (
	"encoding/xml"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"
)

// S3 counts a tag's length in UTF-16 units. versitygw's parsers count bytes, and
// in a header escaped ones, so they refuse tags that S3 takes.
const (
	maxTagKeyLength   = 128
	maxTagValueLength = 256
)

// A tagLimit is how many tags something may have, and the error for more.
type tagLimit struct {
	most     int
	exceeded s3err.ErrorCode
}

var (
	objectTags = tagLimit{10, s3err.ErrObjectTaggingLimited}
	bucketTags = tagLimit{50, s3err.ErrBucketTaggingLimited}
)

var tagText = regexp.MustCompile(`^[-+=._:/@\pL\pN\pZ]*$`)

func fitsTag(text string, limit int) bool {
	return len(utf16.Encode([]rune(text))) <= limit && tagText.MatchString(text)
}

// checkTags takes the error for a repeated key, which differs in a header and a document.
func checkTags(list []s3response.Tag, limit tagLimit, repeated error) (map[string]string, error) {
	if len(list) > limit.most {
		return nil, s3err.GetAPIError(limit.exceeded)
	}
	tags := map[string]string{}
	for _, tag := range list {
		switch _, seen := tags[tag.Key]; {
		case tag.Key == "" || !fitsTag(tag.Key, maxTagKeyLength):
			return nil, s3err.GetInvalidTagErr(s3err.ErrInvalidTagKey, tag.Key, "")
		case !fitsTag(tag.Value, maxTagValueLength):
			return nil, s3err.GetInvalidTagErr(s3err.ErrInvalidTagValue, tag.Key, tag.Value)
		case seen:
			return nil, repeated
		}
		tags[tag.Key] = tag.Value
	}
	return tags, nil
}

func tagsOfHeader(header string) (map[string]string, error) {
	if header == "" {
		return nil, nil
	}
	malformed := s3err.GetInvalidArgumentErr(s3err.InvalidArgURLEncodedTagging, header)
	// A semicolon is a character that no tag may have, not a fault of the encoding.
	values, err := url.ParseQuery(strings.ReplaceAll(header, ";", "%3B"))
	if err != nil || values.Has("") {
		return nil, malformed
	}
	var list []s3response.Tag
	for _, key := range sortedNames(values) {
		for _, value := range values[key] {
			list = append(list, s3response.Tag{Key: key, Value: value})
		}
	}
	return checkTags(list, objectTags, malformed)
}

func (r *request) getTags() error {
	object, err := r.version()
	if err != nil {
		return err
	}
	return r.replyXML("Tagging", newTagging(object.Tags))
}

func newTagging(tags map[string]string) (tagging struct{ TagSet s3response.TagSet }) {
	for _, key := range slices.Sorted(maps.Keys(tags)) {
		tagging.TagSet.Tags = append(tagging.TagSet.Tags, s3response.Tag{Key: key, Value: tags[key]})
	}
	return tagging
}

var errRepeatedTag = s3err.GetAPIError(s3err.ErrDuplicateTagKey)

func tagsOfDocument(document []byte, limit tagLimit) (map[string]string, error) {
	var tagging s3response.Tagging
	if xml.Unmarshal(document, &tagging) != nil {
		return nil, s3err.GetAPIError(s3err.ErrMalformedXML)
	}
	return checkTags(tagging.TagSet.Tags, limit, errRepeatedTag)
}

func (r *request) putTags() error {
	tags, err := tagsOfDocument(r.document(), objectTags)
	if err != nil {
		return err
	}
	return r.setTags(tags, http.StatusOK)
}

func (r *request) deleteTags() error { return r.setTags(nil, http.StatusNoContent) }

func (r *request) setTags(tags map[string]string, status int) error {
	id, err := r.store.SetVersionTags(r.Context(), r.bucket, r.key, r.versionID(), tags)
	if err != nil {
		return err
	}
	r.setHeader(versionHeader, id)
	return r.reply(status)
}
