package v1alpha1

// Bucket is one of the pool's own buckets, which clients see. Leaving out
// versioning, objectLock or lifecycle leaves the bucket's as it is.
type Bucket struct {
	// Name is an S3 bucket name: 3 to 63 lower-case letters, digits, dots and hyphens.
	// +kubebuilder:validation:Pattern=`^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$`
	Name string `json:"name"`

	// Versioning, while it is Enabled, keeps what is overwritten or deleted.
	// +kubebuilder:validation:Enum=Enabled;Suspended
	Versioning string `json:"versioning,omitempty"`

	// ObjectLock lets versions be locked. It enables versioning, and neither
	// can be turned off again.
	ObjectLock *ObjectLock `json:"objectLock,omitempty"`

	// Lifecycle replaces the bucket's rules, which collections apply. An empty
	// list removes them.
	// +optional
	// +listType=map
	// +listMapKey=id
	// +kubebuilder:validation:MaxItems=1000
	Lifecycle []LifecycleRule `json:"lifecycle,omitzero"`

	// Quota limits the bucket's versions, current or not.
	// +optional
	Quota Quota `json:"quota,omitzero"`

	// PublicRead lets anyone get current objects with no signature, and never
	// list them. Leaving it out ends that.
	PublicRead *PublicRead `json:"publicRead,omitempty"`
}

// PublicRead has either prefixes or wholeBucket, so that nothing is published by a blank.
type PublicRead struct {
	// Prefixes start the keys that are public. End one with a slash to mean a directory.
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=64
	// +kubebuilder:validation:items:MinLength=1
	// +kubebuilder:validation:items:MaxLength=1024
	Prefixes []string `json:"prefixes,omitempty"`

	// WholeBucket makes every key public.
	WholeBucket bool `json:"wholeBucket,omitempty"`
}

// ObjectLock has the retention of new versions that come with none: a mode
// and either days or years. Empty, it locks only what clients ask to.
type ObjectLock struct {
	// Mode is GOVERNANCE, which the read-write key can bypass, or COMPLIANCE, which no key can.
	// +kubebuilder:validation:Enum=GOVERNANCE;COMPLIANCE
	Mode string `json:"mode,omitempty"`

	// Days is how long each new version is locked.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=36500
	Days int32 `json:"days,omitempty"`

	// Years stands in for days.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=100
	Years int32 `json:"years,omitempty"`
}

// Quota has a bucket's limits. One that is left out is lifted.
type Quota struct {
	// Objects is the most versions, not counting delete markers.
	// +kubebuilder:validation:Minimum=1
	Objects int64 `json:"objects,omitempty"`

	// Bytes is the most that their sizes add up to, such as 500Gi.
	Bytes Quantity `json:"bytes,omitempty"`
}

// The API server drops a field that is left blank. So every field that spares
// objects from a rule is required, or a slip would make the rule expire more.

// LifecycleRule expires what meets all of its conditions. Days are rounded up
// to midnight in UTC.
type LifecycleRule struct {
	// ID names the rule.
	// +kubebuilder:validation:MaxLength=255
	ID string `json:"id"`

	// Match has the conditions. For the whole bucket, write [{by: prefix, value: ""}].
	// +listType=map
	// +listMapKey=by
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=13
	Match []LifecycleCondition `json:"match"`

	// ExpirationDays deletes a current version so long after it was written.
	// With versioning it becomes noncurrent.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=36500
	ExpirationDays int32 `json:"expirationDays,omitempty"`

	// ExpirationDate is a day such as "2030-12-31", from which on every current version is deleted.
	// +kubebuilder:validation:Pattern=`^[0-9]{4}-[0-9]{2}-[0-9]{2}$`
	ExpirationDate string `json:"expirationDate,omitempty"`

	// ExpiredObjectDeleteMarker removes a delete marker that is its key's only version.
	ExpiredObjectDeleteMarker bool `json:"expiredObjectDeleteMarker,omitempty"`

	// Noncurrent removes versions that have ceased to be current.
	Noncurrent *NoncurrentExpiration `json:"noncurrent,omitempty"`

	// AbortIncompleteUploadDays aborts a multipart upload so long after it began.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=36500
	AbortIncompleteUploadDays int32 `json:"abortIncompleteUploadDays,omitempty"`
}

// LifecycleCondition is one thing that a version must have for a rule to apply.
type LifecycleCondition struct {
	// By is prefix, objectSizeGreaterThan, objectSizeLessThan, or "tag:" and a tag's key.
	// +kubebuilder:validation:Pattern=`^(prefix|objectSizeGreaterThan|objectSizeLessThan|tag:.+)$`
	// +kubebuilder:validation:MaxLength=132
	By string `json:"by"`

	// Value is what the key starts with, a number of bytes in quotes, or the tag's value.
	// +kubebuilder:validation:MaxLength=1024
	Value string `json:"value"`
}

// NoncurrentExpiration says which noncurrent versions a rule removes.
type NoncurrentExpiration struct {
	// Days is how long a version stays after it ceased to be current.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=36500
	Days int32 `json:"days"`

	// KeepNewest is how many of a key's newest noncurrent versions stay however old they are.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=100
	KeepNewest int32 `json:"keepNewest"`
}
