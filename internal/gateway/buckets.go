package gateway

import (
	"cmp"
	"encoding/xml"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
)

func (r *request) createBucket() error {
	documents, err := r.newBucketDocuments()
	if err != nil {
		return err
	}
	if !r.rights.has(ownBucket, r.bucket, "") {
		return r.confirmBucket()
	}
	settings, err := r.newBucketSettings()
	if err != nil {
		return err
	}
	if err := r.create(settings); err != nil {
		return err
	}
	r.out.Header().Set("Location", "/"+r.bucket)
	r.out.Header().Set("X-Amz-Bucket-Arn", "arn:aws:s3:::"+r.bucket)
	if len(documents) > 0 {
		return r.configure(state.Configure{Documents: documents}, http.StatusOK)
	}
	return r.reply(http.StatusOK)
}

// newBucketDocuments are those that a CreateBucket asks for.
func (r *request) newBucketDocuments() (map[string]string, error) {
	var config struct {
		LocationConstraint string // any will do
		Tags               s3response.TagSet
		Other              *struct{ XMLName xml.Name } `xml:",any"`
	}
	if len(r.document()) > 0 && xml.Unmarshal(r.document(), &config) != nil {
		return nil, s3err.GetAPIError(s3err.ErrMalformedXML)
	}
	if config.Other != nil {
		return nil, notImplemented(config.Other.XMLName.Local + " in a bucket's configuration")
	}
	documents := map[string]string{}
	tags, err := checkTags(config.Tags.Tags, bucketTags, errRepeatedTag)
	if len(tags) > 0 {
		documents[tagsDocument] = documentOfTags(tags)
	}
	if ownership := r.Header.Get(ownershipHeader); ownership != "" {
		documents[ownershipDocument] = documentOfOwnership(ownership)
	}
	return documents, err
}

// confirmBucket answers a key that may write in a bucket but not create it.
// Clients such as rclone create theirs by habit, and go on only if it exists.
func (r *request) confirmBucket() error {
	err := r.requireBucket()
	if errors.Is(err, store.ErrNoBucket) {
		return errAccessDenied
	}
	return cmp.Or(err, store.ErrBucketExists)
}

func (r *request) requireBucket() error {
	_, err := r.store.HeadBucket(r.Context(), r.bucket)
	return err
}

func (r *request) headBucket() error {
	if err := r.requireBucket(); err != nil {
		return err
	}
	r.out.Header().Set("X-Amz-Bucket-Region", Region)
	r.out.Header().Set("X-Amz-Access-Point-Alias", "false")
	return r.reply(http.StatusOK)
}

func (r *request) deleteBucket() error {
	err := r.store.DeleteBucket(r.Context(), r.bucket)
	if errors.Is(err, store.ErrBucketNotEmpty) {
		bucket, _ := r.store.HeadBucket(r.Context(), r.bucket) // only for the wording
		if bucket.Versioning != "" {
			return s3err.GetBucketErr(s3err.ErrVersionedBucketNotEmpty, r.bucket)
		}
	}
	if err != nil {
		return err
	}
	r.server.cors.remember(r.bucket, nil, time.Now())
	return r.reply(http.StatusNoContent)
}

func (r *request) listBuckets() error {
	limit, err := r.limit(utils.LimiterTypeMaxBuckets)
	if err != nil {
		return err
	}
	buckets, err := r.store.ListBuckets(r.Context())
	if err != nil {
		return err
	}
	type entry struct{ Name, CreationDate, BucketRegion string }
	result := struct {
		Owner             *owner
		Buckets           struct{ Bucket []entry }
		ContinuationToken string `xml:",omitempty"`
		Prefix            text   `xml:",omitempty"`
	}{Owner: r.owner(), Prefix: text(r.query.Get("prefix"))}
	if region := r.query.Get("bucket-region"); region != "" && region != Region {
		buckets = nil
	}
	var page []entry
	for _, bucket := range buckets {
		if !r.rights.has(seeBucket, bucket.Name, "") || !strings.HasPrefix(bucket.Name, string(result.Prefix)) || bucket.Name <= r.query.Get("continuation-token") {
			continue
		}
		if len(page) == limit {
			result.ContinuationToken = page[limit-1].Name
			break
		}
		page = append(page, entry{bucket.Name, timestamp(bucket.Created), Region})
	}
	result.Buckets.Bucket = page
	return r.replyXML("ListAllMyBucketsResult", result)
}
