package maintain

import (
	"fmt"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/encode"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Warnings are the next status.warnings. seen may be nil, held comes from InForce, and failures that are not nil are added.
func Warnings(p *v1alpha1.LRCPool, seen *Observation, held []string, failures ...error) []string {
	return slices.Concat(warnings(&p.Status, seen, held, failures), PurgeWarnings(p), checkWarnings(p.Status.Warnings, seen))
}

func warnings(status *v1alpha1.LRCPoolStatus, seen *Observation, held []string, failures []error) []string {
	var list []string
	addf := func(format string, args ...any) { list = append(list, Shorten(fmt.Sprintf(format, args...))) }
	if status.Code != nil {
		for _, backend := range status.Code.FatalBackends {
			addf("losing backend %s alone would lose data", backend)
		}
	}
	for i := range status.Tasks {
		task := &status.Tasks[i]
		if task.Waiting != "" {
			addf("%s waits: %s", IDOf(task), task.Waiting)
		} else if task.LastFailure != "" && task.Attempts > 0 {
			addf("%s failed: %s", IDOf(task), task.LastFailure)
		}
		list = append(list, sourceWarnings(task, status.Warnings)...)
	}
	for _, backend := range held {
		addf("no member answers with the new keys, CA or region of backend %s, so the gateway and Jobs keep the former ones", backend)
	}
	for _, failure := range failures {
		if failure != nil {
			addf("%v", failure)
		}
	}
	if seen == nil || seen.Err != nil || seen.Older {
		return list
	}
	for _, warning := range seen.Health.Warnings {
		addf("%s", warning)
	}
	if warning := seen.rotation.warning(); warning != "" {
		addf("%s", warning)
	}
	for _, backend := range seen.unrecorded {
		addf("backend %s has another endpoint than the members record, so its silence calls for no spare; if it has moved, run \"lrcpool repair --move-backends\"", backend)
	}
	for _, spare := range status.Spares {
		if refused, ok := seen.Refusals[pool.Location(spare)]; ok {
			addf("spare %s could not take over: %s", pool.Location(spare), refused.reason)
		}
	}
	if seen.Goal.Want.ID != "" && seen.EditErr == nil {
		list = append(list, replacedWarnings(seen)...)
	}
	return list
}

// replacedWarnings cannot count on the manifest's shape: a gateway that only watches may have any.
func replacedWarnings(seen *Observation) (list []string) {
	for _, group := range seen.InForce.Groups {
		named, _ := FindGroup(seen.Goal.Want.Groups, group.Name)
		for i, member := range named.Members[:min(len(named.Members), len(group.Members))] {
			if slices.ContainsFunc(seen.Health.Former, func(m admin.FormerMember) bool { return m.Location == member }) {
				list = append(list, fmt.Sprintf("the spec names %s, which %s has replaced", member, group.Members[i]))
			}
		}
	}
	return list
}

// sourceWarnings are those of a source's last copy. Until the next has a result, they are among the earlier ones.
func sourceWarnings(task *v1alpha1.TaskStatus, earlier []string) []string {
	switch {
	case task.Kind != v1alpha1.TaskEncode:
		return nil
	case task.Result != nil:
		return task.Result.Warnings
	}
	return fn.Filter(earlier, func(warning string) bool { return strings.HasPrefix(warning, encode.WarningPrefix(task.Target)) })
}
