package controllers

import (
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/store"
)

func TestDecideReplacement(t *testing.T) {
	gone := func(prefix string) change { return members(prefix, store.StateUnreachable, time.Hour) }
	missing := members("east-1", store.StateBucketMissing, time.Hour)
	for name, test := range map[string]struct {
		changes []change
		// refused is a backend whose spare has just failed.
		refused string
		want    string
	}{
		"a healthy pool":             {nil, "", ""},
		"a short outage":             {[]change{members("east-1", store.StateUnreachable, 59*time.Minute)}, "", ""},
		"its own backend first":      {[]change{gone("east-1")}, "", "east/east-1 by east/spare"},
		"then any other":             {[]change{gone("north-1")}, "", "north/north-1 by west/spare"},
		"a spare's own backend wins": {[]change{gone("north-1"), gone("west-2")}, "", "west/west-2 by west/spare"},
		"not on a site that is down": {[]change{gone("west")}, "", "west/west-0 by east/spare"},
		"not a spare that failed":    {[]change{gone("east-1")}, "east", "east/east-1 by west/spare"},
		"a foreign member":           {[]change{members("east-1", store.StateForeign, time.Hour)}, "", "east/east-1 by east/spare"},
		"one bucket is refused":      {[]change{members("east-1", store.StateCredentialsRefused, time.Hour)}, "", "east/east-1 by east/spare"},
		"a backend's keys are wrong": {[]change{members("east", store.StateCredentialsRefused, time.Hour)}, "", ""},
		"a long rebuild":             {[]change{members("east-1", store.StateRebuilding, 99*time.Hour)}, "", ""},
		"repair has not tried":       {[]change{missing}, "", ""},
		"repair failed before":       {[]change{missing, ended(repairOfEast, v1alpha1.TaskFailed, 2, 2*time.Hour)}, "", ""},
		"repair cannot write to it":  {[]change{missing, ended(repairOfEast, v1alpha1.TaskFailed, 2, time.Minute)}, "", "east/east-1 by east/spare"},
		"the pool cannot be read":    {[]change{gone("north"), gone("west"), func(s *situation) { s.readable = false }}, "", ""},
	} {
		s := situationWith(test.changes)
		s.pool.Status.Spares = []v1alpha1.Location{{Backend: "west", Bucket: "spare"}, {Backend: "east", Bucket: "spare"}}
		seen := &observation{
			started: present, health: store.Health{Readable: s.readable},
			refusals: map[pool.Location]refusal{{Backend: test.refused, Bucket: "spare"}: {until: present.Add(time.Minute)}},
		}
		got := ""
		if swap, due := decideReplacement(&s.pool.Spec, &s.pool.Status, seen); due {
			got = swap.lost.String() + " by " + swap.spare.String()
		}
		if got != test.want {
			t.Errorf("%s: replaced %q, want %q", name, got, test.want)
		}
	}
}
