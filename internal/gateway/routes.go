package gateway

import (
	"net/http"
	"slices"
	"strconv"

	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/engine/state"
)

type resource int

const (
	onService resource = iota
	onBucket
	onObject
)

// bodyKind says what an operation takes as its body.
type bodyKind int

const (
	noBody bodyKind = iota
	optionalDocument
	document
	// keyList is a document that must have a checksum.
	keyList
	// partList is a document whose checksum headers describe the object.
	partList
	// upload is an object's bytes, which are streamed.
	upload
)

type handler func(*request) error

// operation is one S3 operation. A request for it has all of its selectors in
// the query. A write has nothing else there but its parameters, so a request for
// an unknown subresource can never fall through to, say, DeleteBucket.
type operation struct {
	name       string
	method     string
	on         resource
	needs      need
	public     bool // needs no signature where spec.buckets says so
	copies     bool // has x-amz-copy-source
	selectors  []string
	parameters []string
	headers    []string // those that other writes refuse, such as conditions
	body       bodyKind
	handle     handler
}

var (
	unsupported = &operation{name: "Unsupported"}

	ofVersion = []string{"versionId"}
	ofPart    = []string{"uploadId", "partNumber"}

	ofNewObject = slices.Concat(ofWrite, lockHeaders)
)

func by(selector string) []string { return []string{selector} }

// operations are tried in order, so one without selectors follows its peers.
var operations = slices.Concat(settingReads, documentSettings, []*operation{
	{name: "ListBuckets", method: http.MethodGet, on: onService, needs: anyKey, handle: (*request).listBuckets},

	{name: "PutBucketAcl", method: http.MethodPut, on: onBucket, needs: ownBucket, selectors: by("acl"), body: optionalDocument, handle: (*request).putACL},
	{name: "PutBucketEncryption", method: http.MethodPut, on: onBucket, needs: ownBucket, selectors: by("encryption"), body: optionalDocument, handle: (*request).putEncryption},
	deleting("DeleteBucketEncryption", "encryption", (*request).deleteEncryption),
	putting("PutBucketVersioning", "versioning", (*request).putVersioning),
	ofBucket("GetBucketVersioning", "versioning", (*request).getVersioning),
	putting("PutObjectLockConfiguration", "object-lock", (*request).putLockConfiguration),
	ofBucket("GetObjectLockConfiguration", "object-lock", (*request).getLockConfiguration),
	putting("PutBucketLifecycleConfiguration", "lifecycle", (*request).putLifecycle),
	deleting("DeleteBucketLifecycle", "lifecycle", resetDocument(state.Lifecycle, "")),
	ofBucket("GetBucketLifecycleConfiguration", "lifecycle", (*request).getLifecycle),
	// The empty key is covered only by a grant on the whole bucket.
	{name: "PutBucketCors", method: http.MethodPut, on: onBucket, needs: writeKey, selectors: by("cors"), body: document, handle: (*request).putCORS},
	{name: "DeleteBucketCors", method: http.MethodDelete, on: onBucket, needs: writeKey, selectors: by("cors"), handle: (*request).deleteCORS},
	ofBucket("GetBucketCors", "cors", (*request).getCORS),
	{name: "CreateBucket", method: http.MethodPut, on: onBucket, needs: addInBucket, headers: []string{bucketLockHeader}, body: optionalDocument, handle: (*request).createBucket},
	{name: "HeadBucket", method: http.MethodHead, on: onBucket, needs: seeBucket, handle: (*request).headBucket},
	{name: "DeleteBucket", method: http.MethodDelete, on: onBucket, needs: ownBucket, handle: (*request).deleteBucket},
	{name: "DeleteObjects", method: http.MethodPost, on: onBucket, needs: addInBucket, selectors: by("delete"), body: keyList, handle: (*request).deleteObjects},
	{name: "ListMultipartUploads", method: http.MethodGet, on: onBucket, needs: listPrefix, selectors: by("uploads"), handle: (*request).listUploads},
	{name: "ListObjectVersions", method: http.MethodGet, on: onBucket, needs: listPrefix, selectors: by("versions"), handle: (*request).listVersions},
	{name: "ListObjectsV2", method: http.MethodGet, on: onBucket, needs: listPrefix, selectors: by("list-type"), handle: (*request).listObjectsV2},
	{name: "ListObjects", method: http.MethodGet, on: onBucket, needs: listPrefix, handle: (*request).listObjects},

	ofObject("GetObjectLegalHold", "legal-hold", (*request).getLegalHold),
	ofObject("GetObjectRetention", "retention", (*request).getRetention),
	{name: "GetObjectTagging", method: http.MethodGet, on: onObject, needs: readKey, selectors: by("tagging"), handle: (*request).getTags},
	{name: "GetObjectAttributes", method: http.MethodGet, on: onObject, needs: readKey, selectors: by("attributes"), handle: (*request).getObjectAttributes},
	{name: "ListParts", method: http.MethodGet, on: onObject, needs: readKey, selectors: by("uploadId"), handle: (*request).listParts},
	{name: "GetObject", method: http.MethodGet, on: onObject, needs: readKey, public: true, handle: (*request).getObject},
	{name: "HeadObject", method: http.MethodHead, on: onObject, needs: readKey, public: true, handle: (*request).getObject},
	{name: "PutObjectLegalHold", method: http.MethodPut, on: onObject, needs: addKey, selectors: by("legal-hold"), parameters: ofVersion, body: optionalDocument, handle: (*request).putLegalHold},
	{name: "PutObjectRetention", method: http.MethodPut, on: onObject, needs: addKey, selectors: by("retention"), parameters: ofVersion, body: optionalDocument, handle: (*request).putRetention},
	// A change of tags can make a lifecycle rule destroy the version, so addKey is not enough.
	{name: "PutObjectTagging", method: http.MethodPut, on: onObject, needs: writeKey, selectors: by("tagging"), parameters: ofVersion, body: document, handle: (*request).putTags},
	{name: "PutObjectAcl", method: http.MethodPut, on: onObject, needs: addKey, selectors: by("acl"), parameters: ofVersion, body: optionalDocument, handle: (*request).putACL},
	{name: "UploadPartCopy", method: http.MethodPut, on: onObject, needs: addKey, copies: true, selectors: ofPart, handle: (*request).copyPart},
	{name: "UploadPart", method: http.MethodPut, on: onObject, needs: addKey, selectors: ofPart, body: upload, handle: (*request).uploadPart},
	{name: "CopyObject", method: http.MethodPut, on: onObject, needs: addKey, copies: true, headers: ofNewObject, handle: (*request).copyObject},
	{name: "PutObject", method: http.MethodPut, on: onObject, needs: addKey, headers: ofNewObject, body: upload, handle: (*request).putObject},
	{name: "CreateMultipartUpload", method: http.MethodPost, on: onObject, needs: addKey, selectors: by("uploads"), headers: lockHeaders, handle: (*request).createUpload},
	{name: "CompleteMultipartUpload", method: http.MethodPost, on: onObject, needs: addKey, selectors: by("uploadId"), headers: ofWrite, body: partList, handle: (*request).completeUpload},
	{name: "DeleteObjectTagging", method: http.MethodDelete, on: onObject, needs: writeKey, selectors: by("tagging"), parameters: ofVersion, handle: (*request).deleteTags},
	{name: "AbortMultipartUpload", method: http.MethodDelete, on: onObject, needs: addKey, selectors: by("uploadId"), handle: (*request).abortUpload},
	{name: "DeleteObject", method: http.MethodDelete, on: onObject, needs: addKey, parameters: ofVersion, headers: ofDelete, handle: (*request).deleteObject},
})

// unservedSubresources are S3's others. Ignored on a read, one would get a
// listing or an object's bytes for an answer.
var unservedSubresources = []string{
	"abac", "annotation", "delete", "metadataAnnotationTable", "metadataConfiguration", "metadataInventoryTable",
	"metadataJournalTable", "metadataTable", "renameObject", "restore", "select", "session", "torrent",
}

func isSubresource(name string) bool {
	return slices.Contains(unservedSubresources, name) || slices.ContainsFunc(operations, func(op *operation) bool {
		return op.method == http.MethodGet && slices.Contains(op.selectors, name)
	})
}

// route finds a request's operation. With an error it returns one that only
// names the request in logs and metrics.
func route(r *request) (*operation, error) {
	if r.Method == http.MethodOptions && r.on != onService {
		return preflight, nil
	}
	if r.URL.Path == healthPath && !r.virtual && !r.writes() {
		return healthCheck, nil
	}
	copies := r.Header["X-Amz-Copy-Source"] != nil
	strayCopy := func() error {
		return s3err.GetInvalidArgumentErr(s3err.InvalidArgCopySource, r.Header.Get("X-Amz-Copy-Source"))
	}
	if copies && (r.Method != http.MethodPut || r.on != onObject) {
		return unsupported, strayCopy()
	}
	missing := func(selector string) bool { return !r.query.Has(selector) }
	for _, op := range operations {
		if op.method != r.Method || op.on != r.on || op.copies && !copies || slices.ContainsFunc(op.selectors, missing) {
			continue
		}
		if copies && !op.copies {
			return unsupported, strayCopy()
		}
		if err := op.refuseParameters(r); err != nil {
			return unsupported, err
		}
		return op, nil
	}
	if err := unsupported.refuseParameters(r); err != nil {
		return unsupported, err
	}
	if r.Method == http.MethodPost && r.on == onBucket {
		return formUpload, nil
	}
	return unsupported, s3err.GetMethodNotAllowedErr(r.Method, s3err.ResourceTypeService, nil)
}

func (op *operation) refuseParameters(r *request) error {
	for _, name := range sortedNames(r.query) {
		if isAmazons(name) || slices.Contains(op.selectors, name) || slices.Contains(op.parameters, name) {
			continue
		}
		if r.writes() || isSubresource(name) {
			return parameterError(r, name)
		}
	}
	return nil
}

// parameterError tells a parameter that is misplaced from one that is not supported.
func parameterError(r *request, name string) error {
	if r.key != "" {
		switch r.Method + " " + name {
		case "GET uploads":
			return s3err.GetAPIError(s3err.ErrGetUploadsWithKey)
		case "GET versions":
			return s3err.GetAPIError(s3err.ErrVersionsWithKey)
		case "PUT partNumber":
			return s3err.GetInvalidArgumentErr(s3err.InvalidArgMissingUploadId, name)
		case "PUT uploadId":
			return s3err.GetMethodNotAllowedErr(r.Method, s3err.ResourceTypeUpload, nil)
		}
	}
	return notImplemented("the query parameter " + strconv.Quote(name) + " in this request")
}
