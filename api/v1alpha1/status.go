package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// The types of a pool's conditions.
const (
	// ConditionReady is true while the gateway serves reads and writes and the
	// spec is in force.
	ConditionReady = "Ready"
	// ConditionReconciling is true while the operator works or waits toward that.
	ConditionReconciling = "Reconciling"
	// ConditionStalled is true when only a person can bring the spec into force.
	ConditionStalled = "Stalled"
	// ConditionDegraded is true while a member is not healthy or an object is
	// incomplete or lost, or collections have halted. A degraded pool can be Ready.
	ConditionDegraded = "Degraded"
)

// LRCPoolStatus is what the operator last saw.
type LRCPoolStatus struct {
	// ObservedGeneration is the generation that this status describes.
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`

	// Conditions are Ready, Reconciling, Stalled and Degraded.
	// +listType=map
	// +listMapKey=type
	Conditions []metav1.Condition `json:"conditions,omitempty"`

	// PoolID is the identity that the members hold. Once it is set, empty
	// buckets are refilled but never initialised.
	PoolID string `json:"poolID,omitempty"`

	// Format is the stored format that the members hold.
	Format int32 `json:"format,omitempty"`

	// Import is set while a pool of an older format is being imported.
	Import *ImportStatus `json:"import,omitempty"`

	// Code is the resolved code that new data gets.
	Code *CodeStatus `json:"code,omitempty"`

	// Reshape is set while some data has an earlier shape.
	Reshape *ReshapeStatus `json:"reshape,omitempty"`

	// Members are the members in force, in the order of their positions.
	// +listType=atomic
	Members []MemberStatus `json:"members,omitempty"`

	// FormerMembers are the buckets that have left the pool.
	// +listType=atomic
	FormerMembers []FormerMember `json:"formerMembers,omitempty"`

	// HealthyMembers is a count such as "13/14".
	HealthyMembers string `json:"healthyMembers,omitempty"`

	// Tolerance is how many more losses the weakest data is sure to survive.
	Tolerance *int32 `json:"tolerance,omitempty"`

	// IncompleteObjects counts the objects, parts and packs of which some member
	// lacks its shard, or has a damaged one.
	IncompleteObjects *int64 `json:"incompleteObjects,omitempty"`

	// LostObjects counts the keys that cannot be decoded even with every member up.
	LostObjects *int64 `json:"lostObjects,omitempty"`

	// LostObjectNames has the first few of them, as bucket/key with backslash escapes.
	// +listType=atomic
	LostObjectNames []string `json:"lostObjectNames,omitempty"`

	// Spares are the spares not yet used.
	// +listType=atomic
	Spares []Location `json:"spares,omitempty"`

	// KeyRotation is set while the Secret of spec.encryption has a previousKey.
	// Once it is Done, that can be removed.
	KeyRotation KeyRotation `json:"keyRotation,omitempty"`

	// Warnings are risks and failures that do not make the pool unready.
	// +listType=atomic
	Warnings []string `json:"warnings,omitempty"`

	// Gateway says how to reach the pool.
	Gateway *GatewayStatus `json:"gateway,omitempty"`

	// HasLifecycleRules is set while some bucket has them. Collections are then daily by default.
	HasLifecycleRules bool `json:"hasLifecycleRules,omitempty"`
	// Usage is what the pool holds.
	Usage *Usage `json:"usage,omitempty"`

	// LastCollectionTime is when a Job last got through a collection.
	LastCollectionTime *metav1.Time `json:"lastCollectionTime,omitempty"`

	// CollectionHalted says why the last collection would delete nothing. It stays
	// until one gets through.
	CollectionHalted string `json:"collectionHalted,omitempty"`

	// LastScrubTime is when scrubs had last been through everything.
	LastScrubTime *metav1.Time `json:"lastScrubTime,omitempty"`

	// OldestVerificationTime is when the copy that has waited longest for a scrub
	// was read. It is absent until all have been.
	OldestVerificationTime *metav1.Time `json:"oldestVerificationTime,omitempty"`

	// Tasks has the latest Job of each kind and target.
	// +listType=atomic
	Tasks []TaskStatus `json:"tasks,omitempty"`
}

// ImportStage is a step of an import. Clients are served only during Copying.
type ImportStage string

// The stages of an import, in order.
const (
	ImportCopying    ImportStage = "Copying"
	ImportFencing    ImportStage = "Fencing"
	ImportCatchingUp ImportStage = "CatchingUp"
	ImportVerifying  ImportStage = "Verifying"
)

// ImportStatus is how far an import has come.
type ImportStatus struct {
	// Stage is Copying, Fencing, CatchingUp or Verifying.
	Stage ImportStage `json:"stage"`
	// Objects is the number of objects and uploads that the stage has gone through.
	Objects int64 `json:"objects"`
	// Bytes is their size.
	Bytes int64 `json:"bytes"`
	// LastFailure is why the last attempt failed.
	LastFailure string `json:"lastFailure,omitempty"`
}

// ReshapeStatus is how far a reshape has come. Bytes are before coding.
type ReshapeStatus struct {
	// Progress is the share of the data that has the new shape, such as "42%".
	Progress string `json:"progress"`
	// Objects is the number of objects, parts and packs that have yet to move.
	Objects int64 `json:"objects"`
	// Bytes is their size.
	Bytes int64 `json:"bytes"`
	// MovedBytes have the new shape.
	MovedBytes int64 `json:"movedBytes"`
	// ExtraBytes are in old copies that have yet to be collected.
	ExtraBytes int64 `json:"extraBytes"`
	// Waiting says what it needs in order to go on.
	Waiting string `json:"waiting,omitempty"`
}

// FormerMember is a bucket that has left the pool.
type FormerMember struct {
	Location `json:",inline"`

	// Needed is true while the pool may have to read it. Otherwise the directory lrcpool/
	// beneath its prefix can be deleted. The bucket may hold other members.
	Needed bool `json:"needed"`
}

// Usage is what a pool holds.
type Usage struct {
	// Objects is the number of objects that clients see.
	Objects int64 `json:"objects"`
	// Bytes is the size of those objects.
	Bytes int64 `json:"bytes"`
	// Noncurrent is the number of older versions that buckets keep.
	Noncurrent int64 `json:"noncurrent,omitempty"`
	// NoncurrentBytes is the size of those versions.
	NoncurrentBytes int64 `json:"noncurrentBytes,omitempty"`
	// StoredBytes are on the members when all are complete.
	StoredBytes int64 `json:"storedBytes"`
	// GarbageBytes is the part of them that no version uses.
	GarbageBytes int64 `json:"garbageBytes"`
	// Time is that of the pool's last change.
	// +optional
	Time metav1.Time `json:"time,omitzero"`
}

// CodeStatus gives the main facts of the resolved code.
type CodeStatus struct {
	// Summary is "[n,k,d]".
	Summary string `json:"summary"`
	// Q is the size of the field.
	Q int32 `json:"q"`
	// N is the number of members.
	N int32 `json:"n"`
	// K is the number of data members.
	K int32 `json:"k"`
	// D is the distance: any d-1 losses are survived.
	D int32 `json:"d"`
	// Family is the good polynomial's family.
	Family string `json:"family"`
	// Construction is TamoBarg, A or B.
	Construction string `json:"construction"`
	// SingletonOptimal says that d meets the Singleton-type bound.
	SingletonOptimal bool `json:"singletonOptimal"`
	// DistanceOptimal says that no code with these group sizes has a larger d.
	DistanceOptimal bool `json:"distanceOptimal"`
	// Overhead is the bytes stored for each byte, such as "2.00".
	Overhead string `json:"overhead"`
	// WriteQuorum is how many members hold a write when it is acknowledged.
	WriteQuorum int32 `json:"writeQuorum"`
	// RepairReads is how many members are read to rebuild one.
	RepairReads int32 `json:"repairReads"`
	// FatalBackends are the backends whose loss alone would lose data.
	// +listType=atomic
	FatalBackends []string `json:"fatalBackends,omitempty"`
}

// MemberStatus is the state of one position of the code.
type MemberStatus struct {
	// Position is the member's number in the pool. A reshape may leave gaps.
	Position int32 `json:"position"`
	// Group is the member's local repair group.
	Group string `json:"group"`

	Location `json:",inline"`

	// State is Healthy, Behind, Rebuilding, Wiped, BucketMissing,
	// CredentialsRefused, Unreachable, Foreign, ReadOnly, Unreadable or Lagging.
	State string `json:"state"`
	// Detail is what the probe saw when the member entered its state.
	Detail string `json:"detail,omitempty"`
	// Since is when the member entered its state.
	Since metav1.Time `json:"since"`
	// Leaving is set if only an earlier shape has the member. It is needed until the reshape ends.
	Leaving bool `json:"leaving,omitempty"`
}

// GatewayStatus says how to reach the pool.
type GatewayStatus struct {
	// Endpoint is the gateway's URL inside the cluster.
	Endpoint string `json:"endpoint"`
	// SecretName is the Secret with the read-write keys.
	SecretName string `json:"secretName"`
	// ReadyReplicas is the number of gateway pods that serve.
	ReadyReplicas int32 `json:"readyReplicas"`
}

// TaskKind is a kind of Job.
type TaskKind string

// The kinds of Job.
const (
	// TaskEncode copies a source.
	TaskEncode TaskKind = "Encode"
	// TaskRepair refills the emptied members of a group.
	TaskRepair TaskKind = "Repair"
	// TaskCatchUp gives members only the writes that they missed.
	TaskCatchUp TaskKind = "CatchUp"
	// TaskScrub verifies a group.
	TaskScrub TaskKind = "Scrub"
	// TaskCollect frees the pool's garbage and measures its usage.
	TaskCollect TaskKind = "Collect"
	// TaskReshape moves data into the pool's new shape.
	TaskReshape TaskKind = "Reshape"
)

// TaskState is the state of a task's latest Job.
type TaskState string

// The states of a task.
const (
	TaskRunning   TaskState = "Running"
	TaskSucceeded TaskState = "Succeeded"
	TaskFailed    TaskState = "Failed"
)

// TaskStatus is the latest Job of one kind for one target. It outlives the Job.
type TaskStatus struct {
	// Kind is Encode, Repair, CatchUp, Scrub, Collect or Reshape.
	Kind TaskKind `json:"kind"`
	// Target is the source or the group, and empty for the whole pool.
	Target string `json:"target,omitempty"`
	// Slice says that a scrub reads only its share of scrub.cycle.
	Slice bool `json:"slice,omitempty"`
	// Run numbers the task's Jobs from 1.
	Run int64 `json:"run"`
	// Job is the Job's name.
	Job string `json:"job"`
	// State is Running, Succeeded or Failed.
	State TaskState `json:"state"`
	// Waiting is why a running Job's pods do not start.
	Waiting string `json:"waiting,omitempty"`
	// LastFailure is why the Job failed or, during a retry, why the one before did.
	LastFailure string `json:"lastFailure,omitempty"`
	// Attempts counts the Jobs that have ended since the task last reached its
	// goal. Each doubles the wait before the next.
	Attempts int32 `json:"attempts,omitempty"`
	// Request is the value of the request annotation that this Job answers.
	Request string `json:"request,omitempty"`
	// Revision is a digest of the Job's settings and keys.
	Revision string `json:"revision,omitempty"`
	// StartTime is when the Job was created.
	StartTime metav1.Time `json:"startTime"`
	// FinishTime is when the operator saw the Job end.
	FinishTime *metav1.Time `json:"finishTime,omitempty"`
	// Progress is that of a running Job, as of the last probe.
	Progress *TaskProgress `json:"progress,omitempty"`
	// Result sums the reports of a finished Job's workers.
	Result *TaskResult `json:"result,omitempty"`
}

// TaskProgress is how far a Job has come.
type TaskProgress struct {
	// Done is the number of objects handled.
	Done int64 `json:"done"`
	// Total is the number of objects to handle, or 0 while it is not known.
	Total int64 `json:"total"`
	// Bytes is the number of bytes moved.
	Bytes int64 `json:"bytes"`
}

// TaskResult is what a Job did.
type TaskResult struct {
	// Objects is the number of objects copied, repaired or moved.
	Objects int64 `json:"objects"`
	// Failed is the number of objects that could not be.
	Failed int64 `json:"failed"`
	// Skipped is the number of objects that a source's settings passed over.
	Skipped int64 `json:"skipped,omitempty"`
	// Missed is the number of keys of which a scrub could not read some copy.
	Missed int64 `json:"missed,omitempty"`
	// BytesCollected is the number of bytes of garbage freed.
	BytesCollected int64 `json:"bytesCollected,omitempty"`
	// BytesWritten is the number of bytes copied or rebuilt.
	BytesWritten int64 `json:"bytesWritten"`
	// BytesReadInGroup counts shard bytes read in the repaired member's group.
	BytesReadInGroup int64 `json:"bytesReadInGroup"`
	// BytesReadOutsideGroup counts shard bytes read in other groups.
	BytesReadOutsideGroup int64 `json:"bytesReadOutsideGroup"`
	// Halted says why a collection would delete nothing.
	Halted string `json:"halted,omitempty"`
	// Warnings say that a source was empty, or what its copy left behind.
	// +listType=atomic
	Warnings []string `json:"warnings,omitempty"`
}
