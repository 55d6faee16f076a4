package gateway

import (
	"encoding/xml"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// These documents of a bucket are stored as they are served. Their names are stored too, and never change.
const (
	tagsDocument         = "tagging"
	publicAccessDocument = "publicAccessBlock"
	ownershipDocument    = "ownershipControls"
)

const (
	ownershipHeader = "X-Amz-Object-Ownership"
	// defaultOwnership is what a bucket with no document has, so a deletion stores noOwnership.
	defaultOwnership = "BucketOwnerEnforced"
	noOwnership      = "none"
)

// ownerships all come to the same, since one owner has every object.
var ownerships = []string{defaultOwnership, "BucketOwnerPreferred", "ObjectWriter"}

// documentSettings are the operations on those documents.
var documentSettings = []*operation{
	ofBucket("GetBucketTagging", "tagging", getDocument(tagsDocument, s3err.GetAPIError(s3err.ErrBucketTaggingNotFound))),
	putting("PutBucketTagging", "tagging", (*request).putBucketTags),
	deleting("DeleteBucketTagging", "tagging", resetDocument(tagsDocument, "")),

	ofBucket("GetPublicAccessBlock", "publicAccessBlock", getDocument(publicAccessDocument,
		notFound("NoSuchPublicAccessBlockConfiguration", "The public access block configuration was not found"))),
	putting("PutPublicAccessBlock", "publicAccessBlock", (*request).putPublicAccessBlock),
	deleting("DeletePublicAccessBlock", "publicAccessBlock", resetDocument(publicAccessDocument, "")),

	ofBucket("GetBucketOwnershipControls", "ownershipControls", (*request).getOwnership),
	putting("PutBucketOwnershipControls", "ownershipControls", (*request).putOwnership),
	deleting("DeleteBucketOwnershipControls", "ownershipControls", resetDocument(ownershipDocument, noOwnership)),
}

func (r *request) bucketDocument(name string) (string, error) {
	bucket, err := r.store.HeadBucket(r.Context(), r.bucket)
	if err != nil {
		return "", err
	}
	return bucket.Document(r.Context(), name)
}

func getDocument(name string, absent error) handler {
	return func(r *request) error {
		document, err := r.bucketDocument(name)
		switch {
		case err != nil:
			return err
		case document == "":
			return absent
		}
		return r.replyDocument(document)
	}
}

func (r *request) replyDocument(document string) error {
	r.beginXML(http.StatusOK)
	_, _ = io.WriteString(&r.out, document) // nobody is left to tell
	return nil
}

func (r *request) setDocument(name, document string, status int) error {
	return r.configure(state.Configure{Documents: map[string]string{name: document}}, status)
}

func resetDocument(name, to string) handler {
	return func(r *request) error { return r.setDocument(name, to, http.StatusNoContent) }
}

func documentOf(root string, content any) string {
	var document strings.Builder
	_ = encodeXML(&document, root, content) // only a writer could fail
	return document.String()
}

func (r *request) putBucketTags() error {
	tags, err := tagsOfDocument(r.document(), bucketTags)
	if err != nil {
		return err
	}
	return r.setDocument(tagsDocument, documentOfTags(tags), http.StatusNoContent)
}

func documentOfTags(tags map[string]string) string {
	if len(tags) == 0 {
		return ""
	}
	return documentOf("Tagging", newTagging(tags))
}

type ownershipControls struct {
	Ownerships []string `xml:"Rule>ObjectOwnership"`
}

func documentOfOwnership(ownership string) string {
	return documentOf("OwnershipControls", ownershipControls{[]string{ownership}})
}

func (r *request) getOwnership() error {
	document, err := r.bucketDocument(ownershipDocument)
	switch {
	case err != nil:
		return err
	case document == noOwnership:
		return s3err.GetBucketErr(s3err.ErrOwnershipControlsNotFound, r.bucket)
	case document == "":
		document = documentOfOwnership(defaultOwnership)
	}
	return r.replyDocument(document)
}

func (r *request) putOwnership() error {
	var controls ownershipControls
	err := xml.Unmarshal(r.document(), &controls)
	if err != nil || len(controls.Ownerships) != 1 || !slices.Contains(ownerships, controls.Ownerships[0]) {
		return s3err.GetAPIError(s3err.ErrMalformedXML)
	}
	return r.setDocument(ownershipDocument, documentOfOwnership(controls.Ownerships[0]), http.StatusOK)
}
