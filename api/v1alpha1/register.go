// Package v1alpha1 is the lrcpool.io/v1alpha1 API: the LRCPool.
//
// +kubebuilder:object:generate=true
// +groupName=lrcpool.io
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// Kind is the kind of an LRCPool.
const Kind = "LRCPool"

// GroupVersion is the group and version of this API.
var GroupVersion = schema.GroupVersion{Group: "lrcpool.io", Version: "v1alpha1"}

// AddToScheme registers this API's types.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion, &LRCPool{}, &LRCPoolList{})
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}
