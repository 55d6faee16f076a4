package v1alpha1

import "k8s.io/apimachinery/pkg/api/resource"

// Resources are a container's requests and limits. Unlike the core type, its
// schema admits no amount that fails to decode, which would stop the operator
// from listing any pool.
type Resources struct {
	// Requests are what the container is sure to get.
	// +optional
	Requests ResourceAmounts `json:"requests,omitzero"`
	// Limits are the most that it may use.
	// +optional
	Limits ResourceAmounts `json:"limits,omitzero"`
}

// ResourceAmounts are amounts of a node's resources.
type ResourceAmounts struct {
	// CPU is in cores.
	// +kubebuilder:validation:XValidation:rule="type(self) == int || isQuantity(self)",message="must be a quantity such as 500m or 1Gi"
	CPU *resource.Quantity `json:"cpu,omitempty"`
	// Memory is in bytes.
	// +kubebuilder:validation:XValidation:rule="type(self) == int || isQuantity(self)",message="must be a quantity such as 500m or 1Gi"
	Memory *resource.Quantity `json:"memory,omitempty"`
	// EphemeralStorage is in bytes. Only logs use it.
	// +kubebuilder:validation:XValidation:rule="type(self) == int || isQuantity(self)",message="must be a quantity such as 500m or 1Gi"
	EphemeralStorage *resource.Quantity `json:"ephemeral-storage,omitempty"`
}
