package gateway

import (
	"net/http"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/s3/headers"
)

// understoodHeaders are the x-amz- headers that a write may carry. Any other
// may ask for something, such as a lock, that must not be dropped in silence.
var understoodHeaders = []string{
	"X-Amz-Date", "X-Amz-Content-Sha256", "X-Amz-Decoded-Content-Length", "X-Amz-Trailer",
	"X-Amz-Sdk-Checksum-Algorithm", "X-Amz-Mp-Object-Size",
	"X-Amz-Tagging", "X-Amz-Tagging-Directive", "X-Amz-Metadata-Directive", headers.WebsiteRedirect,
	"X-Amz-Copy-Source", "X-Amz-Copy-Source-Range",
	"X-Amz-Copy-Source-If-Match", "X-Amz-Copy-Source-If-None-Match",
	"X-Amz-Copy-Source-If-Modified-Since", "X-Amz-Copy-Source-If-Unmodified-Since",
	"X-Amz-Expected-Bucket-Owner", "X-Amz-Source-Expected-Bucket-Owner",
	"X-Amz-Bypass-Governance-Retention",
	// These ask for nothing where there is no billing, and no storage class to move to.
	"X-Amz-User-Agent", "X-Amz-Api-Version", "X-Amz-Request-Payer", "X-Amz-Bucket-Object-Lock-Token", transitionSizeHeader,
	// These are a response's, and come back from clients that copy what a HEAD gave them.
	"X-Amz-Request-Id", "X-Amz-Id-2", "X-Amz-Request-Charged", "X-Amz-Bucket-Region", "X-Amz-Bucket-Arn", "X-Amz-Access-Point-Alias",
	"X-Amz-Tagging-Count", "X-Amz-Mp-Parts-Count", "X-Amz-Object-Size", "X-Amz-Missing-Meta", "X-Amz-Version-Id", "X-Amz-Delete-Marker",
	"X-Amz-Copy-Source-Version-Id", "X-Amz-Expiration", "X-Amz-Restore", "X-Amz-Archive-Status", "X-Amz-Replication-Status",
}

// harmlessValues ask for what is so anyway: one owner has every object.
var harmlessValues = map[string][]string{
	"X-Amz-Acl":           {"private", "bucket-owner-full-control", "bucket-owner-read"},
	ownershipHeader:       ownerships,
	"X-Amz-Storage-Class": {storageClass},
	bucketLockHeader:      {"false"},
	holdHeader:            {holdOff},
}

func (r *request) refuseHeaders(op *operation) error {
	for _, name := range sortedNames(r.Header) {
		value := r.Header[name][0]
		if value == "" || slices.Contains(op.headers, name) {
			continue
		}
		if feature := r.unsupportedFeature(name, value); feature != "" {
			return notImplemented(feature)
		}
	}
	return nil
}

// unsupportedFeature names what a header asks for in vain, or returns "".
func (r *request) unsupportedFeature(name, value string) string {
	lower := strings.ToLower(name)
	switch {
	case strings.HasPrefix(name, headers.MetadataPrefix):
		return ""
	case name == encryptionHeader:
		return r.unsupportedEncryption(value)
	case strings.HasPrefix(name, "X-Amz-") && strings.Contains(name, "Server-Side-Encryption"):
		return "server-side encryption (" + lower + ")" // the value may be a key
	case !r.writes():
		return ""
	case isWriteCondition(name):
		return "the condition " + lower + " in this request"
	case name == "Content-Range", name == "Range" && r.Method == http.MethodPut:
		return "a partial write (" + lower + ")"
	case !strings.HasPrefix(name, "X-Amz-"), strings.HasPrefix(name, checksumPrefix), slices.Contains(understoodHeaders, name):
		return ""
	}
	harmless, known := harmlessValues[name]
	switch {
	case !known:
		return "the header " + lower
	case slices.ContainsFunc(harmless, func(h string) bool { return strings.EqualFold(h, value) }):
		return ""
	}
	return lower + ": " + value + " (only " + strings.Join(harmless, ", ") + ")"
}

// putACL accepts the canned ACLs that change nothing, which refuseHeaders has
// let through.
func (r *request) putACL() error {
	if r.Header.Get("X-Amz-Acl") == "" || len(r.document()) > 0 {
		return notImplemented("an ACL other than x-amz-acl: private")
	}
	if err := r.requireTarget(); err != nil {
		return err
	}
	return r.reply(http.StatusOK)
}
