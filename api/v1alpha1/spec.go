package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// LRCPoolSpec is the pool that the user wants.
//
// +kubebuilder:validation:XValidation:rule="self.groups.all(g, size(g.members) >= self.code.delta && size(g.members) <= self.code.r + self.code.delta - 1)",fieldPath=".groups",messageExpression="'a group has r+delta-1 = %d members, and the one short group at least delta = %d'.format([self.code.r + self.code.delta - 1, self.code.delta])"
// +kubebuilder:validation:XValidation:rule="size(self.groups.filter(g, size(g.members) < self.code.r + self.code.delta - 1)) <= 1",fieldPath=".groups",messageExpression="'only one group may have fewer than r+delta-1 = %d members'.format([self.code.r + self.code.delta - 1])"
// +kubebuilder:validation:XValidation:rule="self.groups.map(g, size(g.members)).sum() <= 512",fieldPath=".groups",message="a pool has at most 512 members"
// +kubebuilder:validation:XValidation:rule="!has(self.spares) || self.spares.all(s, self.backends.exists(b, b.name == s.backend))",fieldPath=".spares",message="every spare's backend must be listed in spec.backends"
// +kubebuilder:validation:XValidation:rule="!has(self.sources) || self.sources.all(s, self.backends.exists(b, b.name == s.backend))",fieldPath=".sources",message="every source's backend must be listed in spec.backends"
type LRCPoolSpec struct {
	// Code is the erasure code. Its length n is the number of members. An edit of
	// it, or of the groups' number or sizes, reshapes the pool.
	Code Code `json:"code"`

	// Format is the stored format, which is 3 for every new pool. A pool of an
	// older one is imported, after which earlier releases cannot use it. With 1 or
	// 2 here it is not: it keeps the gateway pods that it has, and gets no Jobs.
	// +kubebuilder:validation:Enum=1;2;3
	Format int32 `json:"format,omitempty"`

	// Encryption is chosen when the pool is created, and cannot be added or
	// removed later.
	Encryption *Encryption `json:"encryption,omitempty"`

	// Backends are the S3 endpoints that hold members, spares and sources.
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=512
	Backends []Backend `json:"backends"`

	// Groups are the local repair groups, of r+delta-1 members each. One of
	// them may be short, down to delta members.
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=256
	Groups []Group `json:"groups"`

	// Spares take over from members that stay lost for repair.replaceAfter.
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=128
	Spares []Location `json:"spares,omitempty"`

	// Sources are what encoder Jobs copy into the pool.
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MaxItems=128
	Sources []Source `json:"sources,omitempty"`

	// Buckets are the pool's own buckets that the gateway creates if they are
	// missing, and gives their settings. Taking one off the list deletes nothing.
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MaxItems=1024
	Buckets []Bucket `json:"buckets,omitempty"`

	// Gateway is the pool's S3 endpoint.
	// +optional
	Gateway Gateway `json:"gateway,omitzero"`

	// Encode tunes the encoder Jobs.
	// +optional
	Encode JobSettings `json:"encode,omitzero"`

	// Repair tunes the repair Jobs and the use of spares.
	// +optional
	Repair Repair `json:"repair,omitzero"`

	// Scrub tunes verification, and says how long garbage is kept.
	// +optional
	Scrub Scrub `json:"scrub,omitzero"`

	// Collect tunes garbage collection.
	// +optional
	Collect Collect `json:"collect,omitzero"`

	// Reshape tunes the Jobs that move the data after an edit of the code or the groups.
	// +optional
	Reshape Reshape `json:"reshape,omitzero"`

	// ProbeInterval is the time between probes of the members, and the first
	// step of every back-off. The default is 30s.
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1s') && duration(self) <= duration('1h')",message="must be a duration from 1s to 1h"
	ProbeInterval *metav1.Duration `json:"probeInterval,omitempty"`

	// DeletionPolicy says what deleting the LRCPool does to the data: Retain
	// keeps it, and Delete removes this pool's objects from the members.
	// +kubebuilder:default=Retain
	DeletionPolicy DeletionPolicy `json:"deletionPolicy,omitempty"`
}

// DeletionPolicy says what becomes of the data when an LRCPool is deleted.
//
// +kubebuilder:validation:Enum=Retain;Delete
type DeletionPolicy string

// The deletion policies.
const (
	DeletionPolicyRetain DeletionPolicy = "Retain"
	DeletionPolicyDelete DeletionPolicy = "Delete"
)

// Code holds the parameters of a locally repairable code.
type Code struct {
	// Q is the size of the field, a prime power.
	// +kubebuilder:default=256
	// +kubebuilder:validation:Minimum=2
	// +kubebuilder:validation:Maximum=65536
	Q int32 `json:"q,omitempty"`

	// R is how many members of its group rebuild a lost member.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=511
	R int32 `json:"r"`

	// Delta is a group's distance: a group repairs delta-1 losses by itself.
	// +kubebuilder:validation:Minimum=2
	// +kubebuilder:validation:Maximum=512
	Delta int32 `json:"delta"`

	// K is the number of members that hold plain data.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=511
	K int32 `json:"k"`

	// Polynomial chooses the good polynomial.
	// +optional
	// +kubebuilder:default={}
	Polynomial Polynomial `json:"polynomial,omitzero"`

	// Construction chooses among the paper's constructions.
	// +kubebuilder:default=Auto
	// +kubebuilder:validation:Enum=Auto;TamoBarg;A;B
	Construction string `json:"construction,omitempty"`
}

// Polynomial is a good polynomial, by its family or its coefficients.
//
// +kubebuilder:validation:XValidation:rule="(has(self.family) && self.family == 'Custom') == has(self.coefficients)",message="family Custom needs coefficients, and no other family takes them"
type Polynomial struct {
	// Family is where the polynomial comes from. Auto chooses one.
	// +kubebuilder:default=Auto
	// +kubebuilder:validation:Enum=Auto;Multiplicative;Additive;Affine;Dickson;Cubic;Quartic;Sextic;Custom
	Family string `json:"family,omitempty"`

	// Coefficients are those of a Custom polynomial, lowest degree first.
	// +listType=atomic
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=513
	// +kubebuilder:validation:items:Minimum=0
	// +kubebuilder:validation:items:Maximum=65535
	Coefficients []int32 `json:"coefficients,omitempty"`
}

// Backend is an S3 endpoint with its keys, and by default one failure domain.
//
// +kubebuilder:validation:XValidation:rule="has(self.secretRef) != has(self.webIdentity)",fieldPath=".secretRef",message="a backend needs either secretRef or webIdentity"
type Backend struct {
	// Name is what members, spares and sources call this backend.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	Name string `json:"name"`

	// Endpoint is http:// or https://, a host and an optional port, with no
	// path and no keys.
	// +kubebuilder:validation:MaxLength=300
	// +kubebuilder:validation:Pattern=`^https?://[^/?#@\s]+/?$`
	Endpoint string `json:"endpoint"`

	// Region is the region that requests are signed for. The default is the one
	// that an AWS endpoint names, and otherwise us-east-1.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[-_.A-Za-z0-9]*$`
	Region string `json:"region,omitempty"`

	// VirtualHost puts each bucket's name before the endpoint's host and not in
	// the path, for a provider that accepts only such addresses.
	VirtualHost bool `json:"virtualHost,omitempty"`

	// SecretRef names a Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY,
	// and for temporary keys AWS_SESSION_TOKEN.
	// +optional
	SecretRef SecretRef `json:"secretRef,omitzero"`

	// WebIdentity gets temporary keys from a token service, in place of secretRef.
	WebIdentity *WebIdentity `json:"webIdentity,omitempty"`

	// CASecretRef names a Secret whose ca.crt is trusted for this endpoint,
	// beside the system's roots.
	CASecretRef *SecretRef `json:"caSecretRef,omitempty"`

	// SecretKeys is for Secrets that have other names for their keys, as those
	// of Rook and other operators do.
	// +optional
	SecretKeys SecretKeys `json:"secretKeys,omitzero"`

	// MaxRequests is the most requests of one process that wait for this
	// backend's answer. It is lowered by itself while the backend throttles.
	// Transfers that are flowing do not count. The default is 256.
	// +kubebuilder:validation:Minimum=16
	// +kubebuilder:validation:Maximum=65536
	MaxRequests int32 `json:"maxRequests,omitempty"`

	// Placement keeps the Jobs that repair or encode from this backend near it.
	// +optional
	Placement Placement `json:"placement,omitzero"`
}

// SecretKeys names the keys of a backend's Secrets.
type SecretKeys struct {
	// AccessKeyID stands in for AWS_ACCESS_KEY_ID in secretRef. Its value is sent
	// to the endpoint, so the name must have "access", "id" or "user" in it, and
	// none of "secret", "pass" and "token".
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[-._a-zA-Z0-9]+$`
	AccessKeyID string `json:"accessKeyID,omitempty"`

	// SecretAccessKey stands in for AWS_SECRET_ACCESS_KEY in secretRef.
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[-._a-zA-Z0-9]+$`
	SecretAccessKey string `json:"secretAccessKey,omitempty"`

	// SessionToken stands in for AWS_SESSION_TOKEN in secretRef. Its value is
	// sent to the endpoint, so the name must have "session" in it.
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[-._a-zA-Z0-9]+$`
	SessionToken string `json:"sessionToken,omitempty"`

	// CA stands in for ca.crt in caSecretRef.
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[-._a-zA-Z0-9]+$`
	CA string `json:"ca,omitempty"`
}

// WebIdentity trades a token for temporary keys, by AssumeRoleWithWebIdentity.
//
// +kubebuilder:validation:XValidation:rule="has(self.serviceAccountName) != has(self.tokenFile)",message="needs either serviceAccountName, in a cluster, or tokenFile, outside one"
// +kubebuilder:validation:XValidation:rule="!has(self.audience) || !has(self.tokenFile)",fieldPath=".audience",message="goes only with serviceAccountName"
type WebIdentity struct {
	// STSEndpoint is the token service: http:// or https://, a host, and an
	// optional port and path.
	// +kubebuilder:validation:MaxLength=300
	// +kubebuilder:validation:Pattern=`^https?://[^/?#@\s]+(/[^?#@\s]*)?$`
	STSEndpoint string `json:"stsEndpoint"`

	// RoleARN is the role to assume, such as arn:aws:iam::123456789012:role/pool.
	// +kubebuilder:validation:MaxLength=2048
	// +kubebuilder:validation:Pattern=`^arn:[!-~]+$`
	RoleARN string `json:"roleARN,omitempty"`

	// ServiceAccountName names the ServiceAccount whose tokens are traded, which
	// the installer has listed. All of the pool's pods run as it.
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$`
	ServiceAccountName string `json:"serviceAccountName,omitempty"`

	// Audience is that of the account's tokens, which the installer has listed.
	// The default is sts.amazonaws.com.
	// +kubebuilder:validation:MaxLength=300
	// +kubebuilder:validation:Pattern=`^[!-~]+$`
	Audience string `json:"audience,omitempty"`

	// TokenFile is the absolute path of a file with the token, for commands that
	// run with no cluster. The operator refuses it.
	// +kubebuilder:validation:MaxLength=1024
	// +kubebuilder:validation:Pattern=`^/`
	TokenFile string `json:"tokenFile,omitempty"`
}

// SecretRef names a Secret in the pool's namespace.
type SecretRef struct {
	// Name is the Secret's name.
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$`
	Name string `json:"name"`
}

// Placement says on which nodes pods run.
type Placement struct {
	// NodeSelector is the pods' node selector.
	// +kubebuilder:validation:MaxProperties=64
	NodeSelector map[string]string `json:"nodeSelector,omitempty"`
	// Tolerations are the pods' tolerations.
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=64
	Tolerations []corev1.Toleration `json:"tolerations,omitempty"`
}

// Group is a local repair group.
type Group struct {
	// Name identifies the group in the status and in its repair Jobs.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	Name string `json:"name"`

	// Members hold one position of the code each, in this order.
	// +listType=atomic
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=512
	Members []Location `json:"members"`
}

// Location is a bucket, or a prefix in one, for a member or a spare.
type Location struct {
	// Backend is the name of one of spec.backends.
	// +kubebuilder:validation:MaxLength=63
	Backend string `json:"backend"`

	// Bucket is an S3 bucket name: 3 to 63 lower-case letters, digits, dots and
	// hyphens. It is created if it is missing.
	// +kubebuilder:validation:Pattern=`^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$`
	Bucket string `json:"bucket"`

	// Prefix is a directory in the bucket: letters, digits, dots, hyphens and
	// underscores between single slashes, with no dot first in a part.
	// +kubebuilder:validation:MaxLength=100
	// +kubebuilder:validation:Pattern=`^([-_A-Za-z0-9][-_.A-Za-z0-9]*(/|$))*$`
	Prefix string `json:"prefix,omitempty"`
}

// Source is a bucket or prefix that is copied into the pool, and never changed.
type Source struct {
	// Name identifies the source in the status and in its encoder Jobs.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	Name string `json:"name"`

	// Backend is the name of one of spec.backends.
	// +kubebuilder:validation:MaxLength=63
	Backend string `json:"backend"`

	// Bucket is the bucket to copy from: 3 to 63 letters, digits, dots, hyphens
	// and underscores.
	// +kubebuilder:validation:Pattern=`^[A-Za-z0-9][-_.A-Za-z0-9]{1,61}[A-Za-z0-9]$`
	Bucket string `json:"bucket"`

	// Prefix selects the keys to copy.
	// +kubebuilder:validation:MaxLength=1024
	Prefix string `json:"prefix,omitempty"`

	// TargetBucket is the pool's bucket to copy into: 3 to 63 lower-case
	// letters, digits, dots and hyphens. The default is the source's bucket.
	// +kubebuilder:validation:Pattern=`^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$`
	TargetBucket string `json:"targetBucket,omitempty"`

	// TargetPrefix is put before each copied key, which keeps its own prefix.
	// +kubebuilder:validation:MaxLength=1024
	TargetPrefix string `json:"targetPrefix,omitempty"`

	// SkipArchived counts objects that need a restore as skipped, not as failed.
	SkipArchived bool `json:"skipArchived,omitempty"`

	// SkipForbidden counts objects that the keys may list but not read as
	// skipped, not as failed.
	SkipForbidden bool `json:"skipForbidden,omitempty"`

	// OpaqueETags is for a server whose ETags look like MD5s and are not. An
	// object that does not match its ETag is then copied if two downloads agree.
	OpaqueETags bool `json:"opaqueETags,omitempty"`

	// Preserve gives each copy its original's time and ETag, so that lifecycle
	// rules count the original's age.
	Preserve bool `json:"preserve,omitempty"`

	// Mirror deletes this source's copies of the objects that it no longer has,
	// unless a client has changed them. A run that would delete more than half of
	// them stops, and changes nothing.
	Mirror bool `json:"mirror,omitempty"`

	// AllowDeletions lets a mirror delete up to so many copies in a run, even if
	// they are more than half.
	// +kubebuilder:validation:Minimum=0
	AllowDeletions int64 `json:"allowDeletions,omitempty"`

	// Interval is the time from the end of one copy to the next. Without it the
	// source is copied when it is added or changed, and on request.
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1s')",message="must be a duration of at least 1s, such as 15m"
	Interval *metav1.Duration `json:"interval,omitempty"`

	// Workers overrides encode.workers for this source.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=256
	Workers int32 `json:"workers,omitempty"`
}
