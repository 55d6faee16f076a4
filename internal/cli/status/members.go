package status

import (
	"context"
	"errors"
	"fmt"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// FromMembers probes the members of an open pool.
func FromMembers(ctx context.Context, s *admin.Admin) Report {
	health := s.Health(ctx)
	return FromHealth(s.Config(), s.Code(), health)
}

// FromHealth makes no request.
func FromHealth(config pool.Config, code *coder.Code, health admin.Health) Report {
	report := Report{
		Name: config.Name, PoolID: health.ID, Format: config.Format, State: healthy,
		Code:   codeOf(code),
		Groups: groupMembers(config.GroupNames(), health.Members), Spares: config.Spares,
		LastScrubTime: health.LastScrub, OldestVerificationTime: health.OldestVerification, Usage: health.Usage,
		Reshape: health.Reshape, Former: health.Former,
	}
	if health.Readable || health.Lost > 0 {
		report.LostObjects, report.LostObjectNames = new(int64(health.Lost)), health.LostNames
	}
	if !health.Readable {
		report.State, report.Messages = unavailable, append([]string{"Too few members are healthy to read the pool."}, health.Warnings...)
		return report
	}
	report.Tolerance = &health.Tolerance
	report.IncompleteObjects = new(int64(health.Incomplete))

	repairable := health.Incomplete > 0
	for _, m := range health.Members {
		switch m.State {
		case admin.StateHealthy:
		case admin.StateBehind, admin.StateRebuilding, admin.StateWiped, admin.StateBucketMissing:
			repairable = true
		default:
			report.State = degraded
		}
	}
	if repairable {
		report.State, report.Messages = degraded, []string{`"lrcpool repair" rebuilds what the members in reach lack.`}
	}
	if health.Lost > 0 {
		report.State = degraded
		report.Messages = append(report.Messages, `Some objects cannot be decoded. Run "lrcpool salvage", then overwrite or delete them.`)
	}
	if !health.Writable {
		report.State = readOnly
		report.Messages = append([]string{"Too few members are healthy to write; reads go on."}, report.Messages...)
	}
	backends := make([]string, health.Members[len(health.Members)-1].Position+1)
	for _, m := range health.Members {
		backends[m.Position] = m.Backend
	}
	for _, backend := range plan.Summarize(code, backends).FatalBackends() {
		report.Messages = append(report.Messages, fmt.Sprintf("Losing backend %s alone would lose data.", backend))
	}
	report.Messages = append(report.Messages, health.Warnings...)
	return report
}

// FromOpenError tells what it can of a pool that could not be opened. It returns
// false if no member was probed.
func FromOpenError(config pool.Config, err error) (Report, bool) {
	var failure *admin.OpenError
	if !errors.As(err, &failure) {
		return Report{}, false
	}
	return Report{
		Name: config.Name, PoolID: config.ID, State: unavailable, Messages: []string{failure.Error()},
		Groups: groupMembers(config.GroupNames(), failure.Members),
	}, true
}

// FromOldFormat shows the members of a pool that has yet to be imported. The rest is known only to its own release.
func FromOldFormat(config pool.Config, p *members.Pool) Report {
	set := p.Newest()
	d := set.Descriptor
	return Report{
		Name: config.Name, PoolID: d.Pool, Format: d.Format, State: notImported, Code: codeOf(set.Target.Code),
		Groups: groupMembers(config.GroupNames(), admin.DescribeOld(set)), Spares: d.Spares,
		Messages: []string{`The pool has an older format. "lrcpool serve" or "lrcpool repair" imports it, after which no earlier release can open it.`},
	}
}

func codeOf(code *coder.Code) *Code {
	return &Code{Q: code.Spec().Q, N: code.N(), K: code.K(), D: code.D()}
}
