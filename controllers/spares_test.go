package controllers

import (
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
)

func TestDecideReplacement(t *testing.T) {
	gone := func(prefix string) change { return members(prefix, admin.StateUnreachable, time.Hour) }
	refused := func(o *maintain.Observation) {
		o.Refusals = map[pool.Location]maintain.Refusal{{Backend: "east", Bucket: "spare"}: {Until: present.Add(time.Minute)}}
	}
	outage := func(since time.Duration) func(*maintain.Observation) {
		return func(o *maintain.Observation) { o.LastOutage = present.Add(-since) }
	}
	restart := func(since time.Duration) func(*maintain.Observation) {
		return func(o *maintain.Observation) { o.WatchedSince = present.Add(-since) }
	}
	newCA := func(o *maintain.Observation) { o.Goal.Want.Backends[1].CABundle = []byte("new") }
	refill := members("north-0", admin.StateRebuilding, 0)
	missing := members("east-1", admin.StateBucketMissing, time.Hour)
	for name, test := range map[string]struct {
		changes []change
		probe   func(*maintain.Observation)
		want    string
	}{
		"a healthy pool":              {nil, nil, ""},
		"a short outage":              {[]change{members("east-1", admin.StateUnreachable, 59*time.Minute)}, nil, ""},
		"its own backend first":       {[]change{gone("east-1")}, nil, "east/east-1 by east/spare"},
		"then any other":              {[]change{gone("north-1")}, nil, "north/north-1 by west/spare"},
		"a spare's own backend wins":  {[]change{gone("north-1"), gone("west-2")}, nil, "west/west-2 by west/spare"},
		"not on a site that is down":  {[]change{gone("west")}, nil, "west/west-0 by east/spare"},
		"not a spare that failed":     {[]change{gone("east-1")}, refused, "east/east-1 by west/spare"},
		"a foreign member":            {[]change{members("east-1", admin.StateForeign, time.Hour)}, nil, "east/east-1 by east/spare"},
		"one bucket is refused":       {[]change{members("east-1", admin.StateCredentialsRefused, time.Hour)}, nil, "east/east-1 by east/spare"},
		"a backend's keys are wrong":  {[]change{members("east", admin.StateCredentialsRefused, time.Hour)}, nil, ""},
		"one bucket is full":          {[]change{members("east-1", admin.StateReadOnly, time.Hour)}, nil, "east/east-1 by east/spare"},
		"one bucket refuses reads":    {[]change{members("east-1", admin.StateUnreadable, time.Hour)}, nil, "east/east-1 by east/spare"},
		"one bucket lags":             {[]change{members("east-1", admin.StateLagging, time.Hour)}, nil, "east/east-1 by east/spare"},
		"a short lag":                 {[]change{members("east-1", admin.StateLagging, 59*time.Minute)}, nil, ""},
		"a backend is full":           {[]change{members("east", admin.StateReadOnly, time.Hour)}, nil, "east/east-0 by west/spare"},
		"a backend refuses reads":     {[]change{members("east", admin.StateUnreadable, time.Hour)}, nil, "east/east-0 by west/spare"},
		"a backend lags":              {[]change{members("west", admin.StateLagging, time.Hour)}, nil, "west/west-0 by east/spare"},
		"a full backend goes slowly":  {[]change{members("east", admin.StateReadOnly, time.Hour), refill}, nil, ""},
		"no spare would help":         {[]change{members("east", admin.StateReadOnly, time.Hour), members("west", admin.StateLagging, time.Hour)}, nil, ""},
		"a long rebuild":              {[]change{members("east-1", admin.StateRebuilding, 99*time.Hour)}, nil, ""},
		"repair has not tried":        {[]change{missing}, nil, ""},
		"repair failed before":        {[]change{missing, ended(repairOfEast, v1alpha1.TaskFailed, 2, 2*time.Hour)}, nil, ""},
		"repair cannot write to it":   {[]change{missing, ended(repairOfEast, v1alpha1.TaskFailed, 2, time.Minute)}, nil, "east/east-1 by east/spare"},
		"just after an outage":        {[]change{gone("west")}, outage(59 * time.Minute), ""},
		"long after an outage":        {[]change{gone("west")}, outage(time.Hour), "west/west-0 by east/spare"},
		"just after a restart":        {[]change{gone("west")}, restart(9 * time.Minute), ""},
		"a restart keeps the time":    {[]change{gone("west")}, restart(10 * time.Minute), "west/west-0 by east/spare"},
		"a silent site goes slowly":   {[]change{gone("west"), refill}, nil, ""},
		"a dead bucket need not wait": {[]change{gone("west-1"), refill}, nil, "west/west-1 by west/spare"},
		"a wrong CA is no loss":       {[]change{gone("west")}, newCA, ""},
		"the pool cannot be read":     {[]change{gone("north"), gone("west"), func(s *maintain.Situation) { s.Readable = false }}, nil, ""},
	} {
		s := situationWith(test.changes)
		s.Pool.Status.Spares = []v1alpha1.Location{{Backend: "west", Bucket: "spare"}, {Backend: "east", Bucket: "spare"}}
		seen := &maintain.Observation{
			Started: present, Health: admin.Health{Readable: s.Readable}, Goal: &maintain.Goal{Want: threeSiteConfig(), Accepted: new(threeSiteConfig())},
		}
		if test.probe != nil {
			test.probe(seen)
		}
		got := ""
		if swap, due := maintain.DecideReplacement(&s.Pool.Spec, &s.Pool.Status, seen); due {
			got = swap.Lost.String() + " by " + swap.Spare.String()
		}
		if got != test.want {
			t.Errorf("%s: replaced %q, want %q", name, got, test.want)
		}
	}
}
