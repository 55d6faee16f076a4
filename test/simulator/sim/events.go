//go:build simulator

package sim

import (
	"fmt"

	"github.com/lrcpool/lrcpool/coder"
)

const (
	started   = "a client began an operation"
	succeeded = "an operation was answered"

	conditionHeld   = "a conditional write succeeded"
	conditionFailed = "a conditional write was refused"
	clientPaused    = "a client pauses in mid-stream"

	partitioned = "processes reach different members"
	paused      = "a process is paused"
	diesWriting = "a process dies in mid-write"
	clockWrong  = "a process's clock is wrong"

	memberClock = "a member's clock is wrong"
	littered    = "foreign files appear"
	wiped       = "members are wiped"
	vanished    = "members lose their buckets"
	slowlyWiped = "members are wiped slowly"
	restored    = "members are restored"
	fileLost    = "single files are lost"
	fileDamaged = "single files are damaged"
	outOfSpace  = "a member had no room for a file"

	replaced    = "members are replaced"
	refused     = "a replacement is refused"
	graceEdited = "the grace period is edited"
	forked      = "both sides of a partition edit the pool"

	whollyNew     = "a reshape is to keep no member"
	partlyNew     = "a reshape is to keep some members"
	noneNew       = "a reshape is to add no member"
	groupAdded    = "a reshape is only to add a group"
	reversed      = "a reshape is to be reversed"
	reshapedAgain = "a reshape is to begin before another has ended"
	fieldChanged  = "a reshape is to change the field"
	blobMoved     = "a reshape moved a blob"
	formerDeleted = "a former member is deleted"

	salvaged        = "a salvage runs"
	salvagedWounded = "a salvage runs before lost or restored members are repaired"
	savedForSure    = "a salvage vouched for a file"
	savedInDoubt    = "a salvage doubted a file"

	collectedFiles   = "scrub collected a file"
	scrubResumed     = "a scrub went on from its place"
	repairedKeys     = "repair completed a key"
	encodedKeys      = "the encoder copied an object"
	deletionMirrored = "a mirror deleted a copy"
	deletionKept     = "the encoder left a deleted copy away"
	sourceThrottled  = "the source refused an object"
	downloadResumed  = "a download was resumed"

	keepsVersions = "a bucket keeps versions"
	versionFreed  = "a hidden version was removed"
	versionLocked = "a version was retained"
	nameThrottled = "a name was written twice in a second"
	listingsLag   = "listings lag"

	membersLie       = "d-1 members lie"
	answerAltered    = "a member alters its answer"
	commitForged     = "a member forges a commit"
	descriptorForged = "a member forges a descriptor"
	keyRotated       = "the key is rotated"
	oldKeyTried      = "an old key is tried on every member"
)

// Events are those that the fixed seeds should meet with any engine.
func Events() []string {
	events := []string{
		conditionHeld, conditionFailed, clientPaused,
		partitioned, paused, diesWriting, clockWrong,
		memberClock, littered, wiped, vanished, slowlyWiped, restored, fileLost, fileDamaged,
		replaced, refused, graceEdited, forked,
		whollyNew, partlyNew, noneNew, groupAdded, reversed, reshapedAgain, fieldChanged, blobMoved, formerDeleted,
		salvaged, salvagedWounded, savedForSure, savedInDoubt,
		collectedFiles, scrubResumed, repairedKeys, encodedKeys, deletionMirrored, deletionKept, sourceThrottled, downloadResumed,
		keepsVersions, versionFreed, versionLocked, nameThrottled, listingsLag,
		membersLie, answerAltered, commitForged, descriptorForged, keyRotated, oldKeyTried,
	}
	for _, s := range symptoms {
		events = append(events, s.event())
	}
	return events
}

// CallEvents are those that they should meet too if the engine's processes call each other.
func CallEvents() []string {
	events := []string{NoPath.event()}
	for _, fault := range callFaults {
		events = append(events, fault.event())
	}
	return events
}

// CodeEvent counts the seeds that have a code.
func CodeEvent(code coder.Params) string {
	return fmt.Sprintf("a pool has n=%d, k=%d, r=%d and delta=%d", code.N, code.K, code.R, code.Delta)
}

func (s Symptom) event() string { return "a request met a member that " + string(s) }

func (f CallFault) event() string { return "a call " + string(f) }
