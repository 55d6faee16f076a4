package pool

// Bucket is one that the manifest declares. Versioning, ObjectLock and Lifecycle, where they are zero, leave the bucket's as they are.
type Bucket struct {
	Name string
	// Versioning is Enabled or Suspended. With an ObjectLock it is Enabled.
	Versioning string      `json:",omitempty"`
	ObjectLock *ObjectLock `json:",omitempty"`
	// Lifecycle, if it is empty but not nil, removes the bucket's rules.
	Lifecycle []LifecycleRule `json:",omitzero"`
	// Quota can be set nowhere else, so a zero here lifts a limit.
	Quota Quota `json:",omitzero"`
	// PublicPrefixes start the keys that can be read with no signature. An empty one is the whole bucket.
	PublicPrefixes []string `json:",omitempty"`
}

// ObjectLock lets versions be locked. With a Mode, GOVERNANCE or COMPLIANCE, and either Days or Years, it locks each new one.
type ObjectLock struct {
	Mode        string
	Days, Years int32
}

// Quota limits a bucket's versions, current or not.
type Quota struct{ Objects, Bytes int64 }

// LifecycleRule is the manifest's. Package lifecycle puts it in S3's form.
type LifecycleRule struct {
	ID                        string
	Prefix                    string
	Tags                      map[string]string
	ObjectSizeGreaterThan     *int64
	ObjectSizeLessThan        *int64
	ExpirationDays            int32
	ExpirationDate            string
	ExpiredObjectDeleteMarker bool
	NoncurrentDays            int32
	NewerNoncurrentVersions   int32
	AbortIncompleteUploadDays int32
}
