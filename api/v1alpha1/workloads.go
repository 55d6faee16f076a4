package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// Gateway configures the pool's S3 endpoint.
type Gateway struct {
	// SecretRef names the Secret with the read-write keys. When it is left out
	// the operator generates the Secret <pool>-gateway.
	SecretRef *SecretRef `json:"secretRef,omitempty"`

	// ReadOnlySecretRefs name Secrets with keys that can only read.
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=64
	ReadOnlySecretRefs []SecretRef `json:"readOnlySecretRefs,omitempty"`

	// Access gives further keys rights on named buckets, and on nothing else.
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=256
	Access []Access `json:"access,omitempty"`

	// Domains are DNS names in lower case, such as s3.example.com, with no
	// scheme, port or wildcard. A request to BUCKET.DOMAIN is for that bucket.
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=16
	// +kubebuilder:validation:items:MaxLength=253
	Domains []string `json:"domains,omitempty"`

	// TLSSecretRef names a Secret with tls.crt and tls.key. Without it the
	// gateway speaks plain HTTP.
	TLSSecretRef *SecretRef `json:"tlsSecretRef,omitempty"`

	// Replicas is the number of gateway pods. The default is 2.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=256
	Replicas *int32 `json:"replicas,omitempty"`

	// Autoscaled leaves the Deployment's number of pods to an autoscaler.
	// Replicas is then only the number that it is created with.
	Autoscaled bool `json:"autoscaled,omitempty"`

	// MaxRequests is how many S3 requests one pod serves at once, which bounds
	// its connections to the backends. The default is 128. Above that, the
	// default memory limit is 8Mi for each.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=4096
	MaxRequests int32 `json:"maxRequests,omitempty"`

	// AccessLog has each pod write a line of JSON for every request to its standard output.
	AccessLog bool `json:"accessLog,omitempty"`

	// Resources replace the gateway's default requests and limits.
	Resources *Resources `json:"resources,omitempty"`

	// Placement says where the gateway runs.
	// +optional
	Placement Placement `json:"placement,omitzero"`

	// Pod is added to the gateway's pods.
	// +optional
	Pod PodSettings `json:"pod,omitzero"`
}

// JobSettings size and limit one kind of Job.
type JobSettings struct {
	// Workers is the number of pods that share a Job's keys. The default is 1.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=256
	Workers int32 `json:"workers,omitempty"`

	// Concurrency is the number of objects that a worker handles at once.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=256
	Concurrency int32 `json:"concurrency,omitempty"`

	// Bandwidth limits a Job, all its workers together, in bytes a second, such
	// as 50Mi. The groups' scrub Jobs share one limit. The default is no limit.
	// +kubebuilder:validation:XValidation:rule="type(self) == int ? self >= 1024 : self.matches('[eE][-+]?[0-9]{3}') || !quantity(self).isLessThan(quantity('1Ki'))",message="must be at least 1Ki bytes a second, such as 50Mi"
	Bandwidth Quantity `json:"bandwidth,omitempty"`

	// Resources replace a worker's default requests and limits.
	Resources *Resources `json:"resources,omitempty"`

	// Pod is added to the workers' pods.
	// +optional
	Pod PodSettings `json:"pod,omitzero"`
}

// Repair configures repair Jobs and the replacement of members.
type Repair struct {
	JobSettings `json:",inline"`

	// ReplaceAfter is how long a member stays lost before a spare takes over.
	// The default is 1h.
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1s')",message="must be a duration of at least 1s, such as 1h"
	ReplaceAfter *metav1.Duration `json:"replaceAfter,omitempty"`
}

// Scrub configures the Jobs that verify every block, one for each group.
type Scrub struct {
	JobSettings `json:",inline"`

	// Cycle is the time in which the daily slices cover everything. The default
	// is 2160h, which is 90 days.
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('24h') && duration(self) <= duration('87600h')",message="must be a duration from 24h to 87600h, such as 2160h"
	Cycle *metav1.Duration `json:"cycle,omitempty"`

	// Schedule replaces the daily slices with scrubs that read everything. It is
	// five cron fields in UTC, such as "0 3 * * 0", or "@every" and a duration.
	// +kubebuilder:validation:MaxLength=200
	Schedule string `json:"schedule,omitempty"`

	// Suspend stops scheduled scrubs, and with them garbage collection unless
	// collect.suspend is false.
	Suspend bool `json:"suspend,omitempty"`

	// GracePeriod is how long garbage is kept. It must far exceed clock skew
	// and the life of any request. The default is 24h.
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1m') && duration(self) <= duration('87600h')",message="must be a duration from 1m to 87600h, such as 24h"
	GracePeriod *metav1.Duration `json:"gracePeriod,omitempty"`

	// Placement says where scrub Jobs run. The default is at each group's backend.
	// +optional
	Placement Placement `json:"placement,omitzero"`
}

// Collect configures the Job that frees garbage, packs small objects and measures
// the pool's usage. Its resources, pod and placement default to those of scrub.
type Collect struct {
	JobSettings `json:",inline"`

	// Schedule is five cron fields in UTC, such as "0 3 * * 0", or "@every"
	// and a duration. The default is "@every 72h", or "10 0 * * *" while some
	// bucket has lifecycle rules.
	// +kubebuilder:validation:MaxLength=200
	Schedule string `json:"schedule,omitempty"`

	// PurgeWithin is how soon the bytes of a deleted or overwritten object leave
	// their pack. It holds if it is at least twice the sum of scrub.gracePeriod and
	// four intervals between collections. The default is 720h, which is 30 days.
	// Its name stays for as long as the history.
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1h') && duration(self) <= duration('87600h')",message="must be a duration from 1h to 87600h, such as 720h"
	PurgeWithin *metav1.Duration `json:"purgeWithin,omitempty"`

	// History is how long the pool remembers who changed what, and with that the
	// names of deleted objects. The default is 2160h, which is 90 days.
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1h') && duration(self) <= duration('87600h')",message="must be a duration from 1h to 87600h, such as 2160h"
	History *metav1.Duration `json:"history,omitempty"`

	// Suspend, if true, stops every collection that is not requested by its own
	// annotation. Left out, scheduled collections follow scrub.suspend.
	Suspend *bool `json:"suspend,omitempty"`

	// Placement says where the Job runs.
	// +optional
	Placement Placement `json:"placement,omitzero"`
}

// Reshape configures the Job that moves the stored data into a new shape. Its
// resources, pod and placement default to those of collect.
type Reshape struct {
	JobSettings `json:",inline"`

	// AcceptTolerance allows a shape that survives less than the present one.
	// It must be the number of lost members that the new shape survives.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=511
	AcceptTolerance int32 `json:"acceptTolerance,omitempty"`

	// ExtraSpace bounds, before coding, the old copies that wait out
	// scrub.gracePeriod. The default is a quarter of the pool's data, and at least 1Gi.
	ExtraSpace Quantity `json:"extraSpace,omitempty"`

	// Placement says where the Job runs.
	// +optional
	Placement Placement `json:"placement,omitzero"`
}
