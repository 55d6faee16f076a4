package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// Annotations on an LRCPool that ask for work. Each new value is one request.
const (
	// AnnotationEncode runs the encoder of every source.
	AnnotationEncode = "lrcpool.io/encode-requested"
	// AnnotationScrub runs a scrub of everything and a collection, even while scrubs are suspended.
	AnnotationScrub = "lrcpool.io/scrub-requested"
	// AnnotationCollect runs a collection, even while the schedule is suspended.
	AnnotationCollect = "lrcpool.io/collect-requested"
	// AnnotationRepair retries a repair without waiting for its back-off.
	AnnotationRepair = "lrcpool.io/repair-requested"
)

// AnnotationAdopt lets an LRCPool take over the members of a pool that was created
// under another name, which is its value.
const AnnotationAdopt = "lrcpool.io/adopt"

// Labels on what the operator creates.
const (
	// LabelPool holds the pool's name.
	LabelPool = "lrcpool.io/pool"
	// LabelComponent is "gateway", "access", "manifest", "encode", "repair", "catchup", "scrub", "collect" or "reshape".
	LabelComponent = "app.kubernetes.io/component"
	// LabelTarget holds a Job's source or group.
	LabelTarget = "lrcpool.io/target"
)

// LRCPool is an erasure-coded pool of S3 buckets, served as one S3 endpoint.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:shortName=lrc
// +kubebuilder:printcolumn:name="Code",type=string,JSONPath=`.status.code.summary`
// +kubebuilder:printcolumn:name="Healthy",type=string,JSONPath=`.status.healthyMembers`
// +kubebuilder:printcolumn:name="Tolerance",type=integer,JSONPath=`.status.tolerance`
// +kubebuilder:printcolumn:name="Incomplete",type=integer,JSONPath=`.status.incompleteObjects`
// +kubebuilder:printcolumn:name="Reshape",type=string,JSONPath=`.status.reshape.progress`
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Degraded",type=string,JSONPath=`.status.conditions[?(@.type=="Degraded")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:printcolumn:name="Endpoint",type=string,JSONPath=`.status.gateway.endpoint`,priority=1
// +kubebuilder:printcolumn:name="Message",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`,priority=1
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[a-z]([-a-z0-9]{0,53}[a-z0-9])?$')",message="metadata.name must be at most 55 lower-case letters, digits and hyphens, and start with a letter: it names the gateway's Service"
// +kubebuilder:validation:XValidation:rule="!has(self.spec.format) || !has(oldSelf.status) || !has(oldSelf.status.format) || self.spec.format >= oldSelf.status.format || (has(oldSelf.spec.format) && self.spec.format == oldSelf.spec.format)",fieldPath=".spec.format",message="the pool has a later format, and there is no way back; leave it out, or give status.format"
type LRCPool struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// +required
	Spec LRCPoolSpec `json:"spec"`
	// +optional
	// +kubebuilder:default={"observedGeneration":-1}
	Status LRCPoolStatus `json:"status,omitzero"`
}

// LRCPoolList is a list of pools.
//
// +kubebuilder:object:root=true
type LRCPoolList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []LRCPool `json:"items"`
}
