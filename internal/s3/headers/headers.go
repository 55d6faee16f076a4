// Package headers says which of an S3 message's headers belong to its object, and how its metadata is served.
package headers

import (
	"net/http"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/store"
)

// Canonical names.
const (
	MetadataPrefix  = "X-Amz-Meta-"
	WebsiteRedirect = "X-Amz-Website-Redirect-Location"
)

var stored = []string{
	"Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language", "Content-Type", "Expires", WebsiteRedirect,
}

// IsStored reports whether a canonical name is that of a content header, which is kept with the object.
func IsStored(name string) bool { return slices.Contains(stored, name) }

// Attributes returns the content headers and the user metadata, as they were sent.
func Attributes(header http.Header) store.Attributes {
	attributes := store.Attributes{Headers: map[string]string{}, Metadata: map[string]string{}}
	for name, values := range header {
		value := strings.Join(values, ",")
		if name == "Content-Encoding" {
			value = withoutChunking(value)
		}
		if suffix, ok := strings.CutPrefix(name, MetadataPrefix); ok {
			attributes.Metadata[strings.ToLower(suffix)] = value
		} else if value != "" && IsStored(name) {
			attributes.Headers[name] = value
		}
	}
	return attributes
}

// withoutChunking drops the coding that describes an upload. Some servers keep
// it as if it were the object's.
func withoutChunking(encoding string) string {
	codings := slices.DeleteFunc(strings.Split(encoding, ","), func(coding string) bool {
		return strings.TrimSpace(coding) == "aws-chunked"
	})
	return strings.TrimSpace(strings.Join(codings, ","))
}
