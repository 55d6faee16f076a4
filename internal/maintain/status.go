package maintain

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// The reasons of Degraded.
const (
	ReasonHealthy           = "Healthy"
	ReasonNotProbed         = "NotProbed"
	ReasonRepairing         = "Repairing"
	ReasonMembersUnhealthy  = "MembersUnhealthy"
	ReasonObjectsIncomplete = "ObjectsIncomplete"
	ReasonObjectsLost       = "ObjectsLost"
	ReasonCollectionHalted  = "CollectionHalted"
)

// MaxMessage is within the 1,024 bytes of an event's note.
const MaxMessage = 1000

// RecordMembers copies a probe into the status. A member keeps its time and
// its detail for as long as its state lasts.
func RecordMembers(status *v1alpha1.LRCPoolStatus, seen *Observation, now metav1.Time) {
	health, before := seen.Health, status.Members
	status.Members, status.HealthyMembers = nil, ""
	healthy := 0
	for _, m := range health.Members {
		member := v1alpha1.MemberStatus{
			Position: int32(m.Position), Group: m.Group, Location: v1alpha1.Location(m.Location),
			State: string(m.State), Detail: ShortenTo(m.Detail, MaxMessage/4), Since: now, Leaving: m.Leaving,
		}
		if old, _ := MemberAt(before, member.Position); old.Location == member.Location && old.State == member.State {
			member.Detail, member.Since = old.Detail, old.Since
		}
		if m.State == admin.StateHealthy {
			healthy++
		}
		status.Members = append(status.Members, member)
		status.HealthyMembers = fmt.Sprintf("%d/%d", healthy, len(health.Members))
	}
	if seen.Code != nil || status.PoolID == "" {
		status.Code = seen.Code
	}

	status.Tolerance, status.IncompleteObjects = nil, nil
	status.LostObjects, status.LostObjectNames = nil, nil
	if health.ID == "" {
		return
	}
	if status.Format < format.Log && status.Usage != nil && status.LastCollectionTime == nil {
		// Under the older formats only a collection measured the usage.
		status.LastCollectionTime = new(status.Usage.Time)
	}
	status.Format = int32(seen.InForce.Format)
	status.Import = seen.Imported.DeepCopy()
	if seen.Older {
		return
	}
	status.Tolerance, status.IncompleteObjects = new(int32(health.Tolerance)), new(int64(health.Incomplete))
	// Members that do not answer cannot say that nothing is lost.
	if health.Readable || health.Lost > 0 {
		status.LostObjects, status.LostObjectNames = new(int64(health.Lost)), slices.Clone(health.LostNames)
	}
	status.Spares = nil
	for _, spare := range seen.InForce.Spares {
		status.Spares = append(status.Spares, v1alpha1.Location(spare))
	}
	recordUpkeep(status, health)
	seen.Others.recordCollections(status)
}

// MemberAt finds a member by its position, which after a reshape is not its index.
func MemberAt(members []v1alpha1.MemberStatus, position int32) (v1alpha1.MemberStatus, bool) {
	if i := slices.IndexFunc(members, func(m v1alpha1.MemberStatus) bool { return m.Position == position }); i >= 0 {
		return members[i], true
	}
	return v1alpha1.MemberStatus{}, false
}

// recordUpkeep keeps what it has while the members that know are away. Times are cut
// to the second, as the API server does, or every probe would look like a change.
func recordUpkeep(status *v1alpha1.LRCPoolStatus, health admin.Health) {
	if usage := health.Usage; usage != nil {
		recordReshape(status, health)
		status.HasLifecycleRules = health.HasLifecycleRules
		status.Usage = &v1alpha1.Usage{
			Objects: usage.Objects, Bytes: usage.Bytes, StoredBytes: usage.StoredBytes, GarbageBytes: usage.GarbageBytes,
			Noncurrent: usage.Noncurrent, NoncurrentBytes: usage.NoncurrentBytes,
			Time: metav1.NewTime(usage.Time.Truncate(time.Second)),
		}
	}
	if verified := health.OldestVerification; !verified.IsZero() {
		status.OldestVerificationTime = &metav1.Time{Time: verified.Truncate(time.Second)}
	}
	if scrubbed := health.LastScrub.Truncate(time.Second); !scrubbed.IsZero() && (status.LastScrubTime == nil || scrubbed.After(status.LastScrubTime.Time)) {
		status.LastScrubTime = &metav1.Time{Time: scrubbed}
	}
}

// Degradation is the Degraded condition.
func Degradation(status *v1alpha1.LRCPoolStatus) metav1.Condition {
	if status.PoolID == "" || len(status.Members) == 0 {
		return metav1.Condition{Status: metav1.ConditionUnknown, Reason: ReasonNotProbed, Message: "the pool is not open"}
	}
	condition := metav1.Condition{Status: metav1.ConditionTrue, Reason: ReasonMembersUnhealthy, Message: DescribeMembers(status.Members, true)}
	// A loss comes first, because it is the one cause that no Job will end.
	if LostObjects(status) > 0 {
		condition.Reason = ReasonObjectsLost
		condition.Message = strings.TrimSpace("some objects cannot be decoded; salvage them, then overwrite or delete them. " + condition.Message)
		return condition
	}
	if status.CollectionHalted != "" {
		condition.Reason = ReasonCollectionHalted
		condition.Message = strings.TrimSpace(fmt.Sprintf("nothing is being deleted: %s. %s", status.CollectionHalted, condition.Message))
		return condition
	}
	if condition.Message == "" {
		if status.IncompleteObjects == nil {
			return metav1.Condition{Status: metav1.ConditionUnknown, Reason: ReasonNotProbed, Message: "every member answers, but the pool's objects have not been looked at"}
		}
		if *status.IncompleteObjects == 0 {
			return metav1.Condition{Status: metav1.ConditionFalse, Reason: ReasonHealthy, Message: "every member is healthy"}
		}
		condition.Reason, condition.Message = ReasonObjectsIncomplete, "some objects lack shards"
	}
	if slices.ContainsFunc(status.Tasks, func(t v1alpha1.TaskStatus) bool {
		return IsRunning(&t) && (t.Kind == v1alpha1.TaskRepair || t.Kind == v1alpha1.TaskCatchUp)
	}) {
		condition.Reason = ReasonRepairing
	}
	return condition
}

func LostObjects(status *v1alpha1.LRCPoolStatus) int64 {
	if status.LostObjects == nil {
		return 0
	}
	return *status.LostObjects
}

// DescribeMembers names the members that are not healthy, by their state, such
// as "Unreachable: east/a, east/b; Wiped: west/c".
func DescribeMembers(members []v1alpha1.MemberStatus, withDetail bool) string {
	const named = 5
	var states []string
	names, details := map[string][]string{}, map[string]string{}
	for _, member := range members {
		if member.State == string(admin.StateHealthy) {
			continue
		}
		if names[member.State] == nil {
			states = append(states, member.State)
		}
		names[member.State] = append(names[member.State], pool.Location(member.Location).String())
		details[member.State] = cmp.Or(details[member.State], member.Detail)
	}
	parts := make([]string, len(states))
	for i, state := range states {
		all := names[state]
		parts[i] = state + ": " + strings.Join(all[:min(len(all), named)], ", ")
		if len(all) > named {
			parts[i] += fmt.Sprintf(" and %d more", len(all)-named)
		}
		if withDetail && details[state] != "" {
			parts[i] += " (" + details[state] + ")"
		}
	}
	return strings.Join(parts, "; ")
}

func Shorten(text string) string { return ShortenTo(text, MaxMessage) }

// ShortenTo gives one line of valid UTF-8, which the API server returns unchanged.
func ShortenTo(text string, limit int) string {
	text = strings.ToValidUTF8(strings.ReplaceAll(text, "\n", "; "), "?")
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit-len("...")], "") + "..."
}
