package v1alpha1

// Access gives the keys in one Secret their rights.
type Access struct {
	// SecretRef names a Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
	SecretRef SecretRef `json:"secretRef"`

	// Generate has the operator create the Secret, with new keys and the
	// gateway's endpoint and region, for a pod's envFrom.
	Generate bool `json:"generate,omitempty"`

	// Grants are all that the keys may do. They add up.
	// +listType=atomic
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	Grants []Grant `json:"grants"`
}

// The API server drops a blank field unless it is nullable, and a grant would then cover
// the whole bucket. To CEL a null is absent, and shows only in the number of fields.

// Grant is a permission on a bucket, or on a prefix in one.
//
// +kubebuilder:validation:XValidation:rule="has(self.prefix) || size(dyn(self)) < 3",message="prefix is blank; give one, or leave the field out for the whole bucket"
type Grant struct {
	// Bucket is one of the pool's buckets: 3 to 63 lower-case letters, digits,
	// dots and hyphens, with no wildcard.
	// +kubebuilder:validation:Pattern=`^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$`
	Bucket string `json:"bucket"`

	// Prefix limits the grant to the keys that start with it. End it with a
	// slash to mean a directory: "app" also covers "apple". Leave it out,
	// and not blank, for the whole bucket.
	// +nullable
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=1024
	Prefix string `json:"prefix,omitempty"`

	// Permission is Read, to get and list; Append, to add too but destroy
	// nothing; or ReadWrite, to overwrite and delete as well.
	Permission Permission `json:"permission"`
}

// Permission is what a grant allows.
//
// +kubebuilder:validation:Enum=Read;Append;ReadWrite
type Permission string

// The permissions.
const (
	PermissionRead      Permission = "Read"
	PermissionAppend    Permission = "Append"
	PermissionReadWrite Permission = "ReadWrite"
)
