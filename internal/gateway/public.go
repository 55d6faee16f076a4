package gateway

import (
	"encoding/xml"
	"net/http"
	"slices"

	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/pool"
)

// publicRights are those of a request with no signature. Only an operation that is marked public is judged by them.
func publicRights(buckets ...pool.Bucket) (public rights) {
	for _, bucket := range buckets {
		for _, prefix := range bucket.PublicPrefixes {
			public.grants = append(public.grants, pool.Grant{Bucket: bucket.Name, Prefix: prefix})
		}
	}
	return public
}

// narrowPublic is Narrow for what needs no signature.
func narrowPublic(inForce, stated []pool.Bucket) (left []pool.Bucket, narrowed bool) {
	left = slices.Clone(inForce)
	for i, bucket := range left {
		had, has := publicRights(bucket), publicRights(stated...)
		if has.include(had) {
			continue
		}
		left[i].PublicPrefixes, narrowed = nil, true
		for _, grant := range commonGrants(had, has) {
			left[i].PublicPrefixes = append(left[i].PublicPrefixes, grant.Prefix)
		}
	}
	return left, narrowed
}

// anonymous is for a request that has been authenticated.
func (r *request) anonymous() bool { return r.signer == "" }

// limitAnonymous keeps an unsigned read to what the bucket's writers now publish. An old
// version may be one that they withdrew, and an override could serve an image as a page.
func (r *request) limitAnonymous() error {
	if !r.anonymous() {
		return nil
	}
	if r.query.Has("versionId") {
		return errAccessDenied
	}
	for parameter := range responseOverrides {
		if r.query.Has(parameter) {
			return s3err.GetAPIError(s3err.ErrAnonymousResponseHeaders)
		}
	}
	document, err := r.bucketDocument(publicAccessDocument)
	if document == "" {
		return err
	}
	var block publicAccessBlock
	if xml.Unmarshal([]byte(document), &block) != nil || block.BlockPublicPolicy || block.RestrictPublicBuckets {
		return accessDenied("The bucket's public access block overrides its publicRead in spec.buckets.")
	}
	return nil
}

// publicAccessBlock has two settings for ACLs, which are never public here, and two for a policy, which publicRead stands for.
type publicAccessBlock struct {
	XMLName xml.Name `xml:"PublicAccessBlockConfiguration"`

	BlockPublicAcls, IgnorePublicAcls        bool
	BlockPublicPolicy, RestrictPublicBuckets bool
}

func (r *request) putPublicAccessBlock() error {
	var block publicAccessBlock
	if xml.Unmarshal(r.document(), &block) != nil {
		return s3err.GetAPIError(s3err.ErrMalformedXML)
	}
	return r.setDocument(publicAccessDocument, documentOf(block.XMLName.Local, block), http.StatusOK)
}
