//go:build simulator

package log_test

import (
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// A step is left out by requests that are answered but not made, or else by the overlay of hack/simulate, which knows its name.
func TestEveryStepOfTheLogIsNeeded(t *testing.T) {
	const stale, fork = "no order of the operations", "the log forks"
	for _, step := range []struct {
		name, history string
		omission      sim.Omission
		// harm is a part of the violation's text.
		harm string
	}{
		{"writing the ballot", wakesReading, sim.Omission{Verb: "PUT", Names: ballotPrefix, By: "rival"}, stale},
		{"the check after a ballot", wipedInTakeover, sim.Omission{}, fork},
		{"bringing the head to a quorum", rivalsLeft, sim.Omission{}, "was not given to a quorum"},
		{"the wait for the lease", leaseOutlastsJob, sim.Omission{}, stale},
		{"the check after an append", wakesAppending, sim.Omission{}, stale},
		{"the term in a check", refilledInAppend, sim.Omission{}, stale},
		{"the check of a read", wakesReading, sim.Omission{}, stale},
		{"receipts", answerLost, sim.Omission{}, stale},
		{"the joint quorum", replacedMeet, sim.Omission{}, "is not committed"},
		{"copying the ballot in a refill", refilledForRead, sim.Omission{Verb: "PUT", Names: ballotPrefix, By: "refiller"}, stale},
		{"the floor", floorOvertakes, sim.Omission{}, "has deleted"},
		{"the test of a lock", locksAttacked, sim.Omission{}, "the model says: " + locked},
		{"condemning", graceEnds, sim.Omission{}, "can still be recalled"},
		{"going back in a restore", clocksDiffer, sim.Omission{}, "has not given"},
		{"compacting", purgeIsDue, sim.Omission{}, "outlasts"},
		{"the date of a rule", rulesApply, sim.Omission{}, "no rule has expired it"},
		{"the sizes of a filter", rulesApply, sim.Omission{}, "no rule has expired it"},
		{"sparing newer versions", rulesApply, sim.Omission{}, "no rule has expired it"},
		{"the status of a rule", rulesApply, sim.Omission{}, "no rule has expired"},
		{"the days of an upload", rulesApply, sim.Omission{}, "no rule has expired the upload"},
		{"expiring uploads", rulesApply, sim.Omission{}, "is still open"},
		{"expiring versions", rulesApply, sim.Omission{}, "still has"},
		{"the quota of a part", rulesApply, sim.Omission{}, "gets a part that is " + overQuota},
		{"a dry run of a restore", clocksDiffer, sim.Omission{}, "no restore was asked"},
		{"the look after a restore", wipedInRestore, sim.Omission{}, "could not be decoded"},
		{"counting uploads", rulesApply, sim.Omission{}, "bytes of open uploads"},
		{"uploads in the quota of a PUT", rulesApply, sim.Omission{}, "the model says: " + overQuota},
		{"keeping a code for the trash", trashKeepsCode, sim.Omission{}, "may get it back"},
		{"all members in a recode", targetLacksOne, sim.Omission{}, "survives fewer losses"},
		{"the joint quorum of a reshape", quorumResized, sim.Omission{}, "does not need the former one"},
		{"refusing a table of earlier voters", tableOutlives, sim.Omission{}, "no quorum of its members was given"},
		{"the look at a drained member", drainMeetsLoss, sim.Omission{}, "status claims"},
		{"keeping a drained member", drainMeetsLoss, sim.Omission{}, "has yet to get"},
		{"the tolerance of a single parity", parityStandsIn, sim.Omission{}, "status claims"},
	} {
		t.Run(step.name, func(t *testing.T) {
			play := func(seed uint64, leftOut string, omitted sim.Omission) *sim.Violation {
				t.Setenv("LEAVE_OUT", leftOut)
				return playAlone(t, seed, func(w *world) {
					// Two of its quorums may have just one member in common.
					w.SetCode(nineMembers)
					w.Omitted, w.Play = omitted, func() { w.stage(step.history) }
				}).Violation
			}
			var without *sim.Violation
			for seed := range sim.StagedSeeds(40) {
				// An older pool has a code of its own.
				if seed == seedOfImport(seed/importEvery) {
					continue
				}
				without = play(seed, step.name, step.omission)
				if without == nil || !strings.Contains(without.Text, step.harm) {
					continue
				}
				if with := play(seed, "", sim.Omission{}); with != nil {
					t.Errorf("seed %d has a violation with the step too: %s", seed, with.Text)
				}
				return
			}
			t.Errorf("no seed has the violation %q without the step; the last has %v", step.harm, without)
		})
	}
}
