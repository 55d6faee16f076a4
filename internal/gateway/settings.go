package gateway

import (
	"cmp"
	"net/http"
)

// settingReads answer for the settings that cannot be set, which applications
// read by habit. Each says what S3 does of a bucket that never had the setting.
var settingReads = []*operation{
	ofBucket("GetBucketAcl", "acl", (*request).getACL),
	// No constraint means us-east-1.
	ofBucket("GetBucketLocation", "location", fixed("LocationConstraint", struct{}{})),
	ofBucket("GetBucketAccelerateConfiguration", "accelerate", fixed("AccelerateConfiguration", struct{}{})),
	ofBucket("GetBucketLogging", "logging", fixed("BucketLoggingStatus", struct{}{})),
	ofBucket("GetBucketNotificationConfiguration", "notification", fixed("NotificationConfiguration", struct{}{})),
	ofBucket("GetBucketRequestPayment", "requestPayment", fixed("RequestPaymentConfiguration", struct{ Payer string }{"BucketOwner"})),

	ofBucket("GetBucketEncryption", "encryption", (*request).getEncryption),
	ofBucket("GetBucketPolicy", "policy", noPolicy),
	ofBucket("GetBucketPolicyStatus", "policyStatus", noPolicy),
	ofBucket("GetBucketReplication", "replication", absent("ReplicationConfigurationNotFoundError", "The replication configuration was not found")),
	ofBucket("GetBucketWebsite", "website", absent("NoSuchWebsiteConfiguration", "The specified bucket does not have a website configuration")),

	ofBucket("ListBucketAnalyticsConfigurations", "analytics", emptyList("ListBucketAnalyticsConfigurationResult")),
	ofBucket("ListBucketIntelligentTieringConfigurations", "intelligent-tiering", emptyList("ListBucketIntelligentTieringConfigurationsOutput")),
	ofBucket("ListBucketInventoryConfigurations", "inventory", emptyList("ListInventoryConfigurationsResult")),
	ofBucket("ListBucketMetricsConfigurations", "metrics", emptyList("ListMetricsConfigurationsResult")),

	ofObject("GetObjectAcl", "acl", (*request).getACL),
}

var noPolicy = absent("NoSuchBucketPolicy", "The bucket policy does not exist.")

func ofBucket(name, selector string, handle handler) *operation {
	return &operation{name: name, method: http.MethodGet, on: onBucket, needs: seeBucket, selectors: by(selector), handle: handle}
}

// putting and deleting are for the settings that only the read-write key may change.
func putting(name, selector string, handle handler) *operation {
	return &operation{name: name, method: http.MethodPut, on: onBucket, needs: ownBucket, selectors: by(selector), body: document, handle: handle}
}

func deleting(name, selector string, handle handler) *operation {
	return &operation{name: name, method: http.MethodDelete, on: onBucket, needs: ownBucket, selectors: by(selector), handle: handle}
}

func ofObject(name, selector string, handle handler) *operation {
	return &operation{name: name, method: http.MethodGet, on: onObject, needs: readKey, selectors: by(selector), handle: handle}
}

// requireTarget fails unless the request's object, or else its bucket, exists.
func (r *request) requireTarget() error {
	if r.on == onBucket {
		return r.requireBucket()
	}
	_, err := r.version()
	return err
}

func fixed(root string, content any) handler {
	return func(r *request) error {
		if err := r.requireTarget(); err != nil {
			return err
		}
		return r.replyXML(root, content)
	}
}

func absent(code, description string) handler {
	return func(r *request) error {
		return cmp.Or[error](r.requireTarget(), notFound(code, description))
	}
}

// emptyList is for a setting of which a bucket can have several, each with an id.
func emptyList(root string) handler {
	return func(r *request) error {
		if r.query.Has("id") {
			return absent("NoSuchConfiguration", "The specified configuration does not exist.")(r)
		}
		return fixed(root, struct{ IsTruncated bool }{})(r)
	}
}

// getACL answers with the private ACL.
func (r *request) getACL() error {
	type grantee struct {
		Namespace string `xml:"xmlns:xsi,attr"`
		Type      string `xml:"xsi:type,attr"`
		*owner
	}
	return fixed("AccessControlPolicy", struct {
		Owner      *owner
		Grantee    grantee `xml:"AccessControlList>Grant>Grantee"`
		Permission string  `xml:"AccessControlList>Grant>Permission"`
	}{r.owner(), grantee{"http://www.w3.org/2001/XMLSchema-instance", "CanonicalUser", r.owner()}, "FULL_CONTROL"})(r)
}
