//go:build simulator

package simulator_test

import (
	"strings"
	"testing"
)

// An omission leaves a step out of a protocol: some processes' requests for some names are answered, but not made.
type omission struct{ verb, names, by string }

func (o omission) covers(r *request) bool {
	return o.verb == r.verb && strings.Contains(r.name, o.names) && strings.HasPrefix(r.process.name, o.by)
}

func TestEveryStepOfAConditionalWriteOrAPackIsNeeded(t *testing.T) {
	lingering := func(w *world) { w.stage(deletionLingers) }
	staged := func(event string) func(*world) { return func(w *world) { w.nextKeys(0); w.stagePacks(event) } }
	for name, step := range map[string]struct {
		omission
		history func(*world)
	}{
		"promising":                     {omission{"PUT", "/records/" + promiseSpace, ""}, (*world).contend},
		"reading what was accepted":     {omission{"LIST", "/records/" + acceptedSpace, ""}, (*world).contend},
		"accepting":                     {omission{"PUT", "/records/" + acceptedSpace, ""}, (*world).contend},
		"reading the promise again":     {omission{"LIST", "/records/" + promiseSpace, ""}, (*world).contend},
		"reading the horizon":           {omission{"LIST", "/records/" + horizonSpace, ""}, lingering},
		"announcing a claim":            {omission{"PUT", "/control/buckets.", "encoder"}, staged(createMeetsPack)},
		"looking for promises":          {omission{"LIST", "/records/" + promiseSpace + "7068", "encoder"}, staged(createMeetsPack)},
		"looking for a root's proposal": {omission{"LIST", "/records/" + acceptedSpace, "collector"}, staged(packOnItsWay)},
	} {
		run := func(seed uint64, leftOut omission) *violation {
			return simulateWith(t, seed, func(w *world) {
				w.config.Format, w.agreeing, w.omitted, w.play = 2, true, leftOut, func() { step.history(w) }
			}).violation
		}
		seed := *firstSeed
		for run(seed, step.omission) == nil && seed < *firstSeed+100 {
			seed++
		}
		if without, with := run(seed, step.omission), run(seed, omission{}); without == nil || !strings.HasPrefix(without.text, "no order") && !strings.Contains(without.text, "the catalogue needs") || with != nil {
			t.Errorf("seed %d has the violation %v without %s, and %v with it", seed, without, name, with)
		}
	}
}
