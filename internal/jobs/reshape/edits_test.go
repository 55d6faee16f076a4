package reshape_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

func TestAReshapeThatLeavesTheLogToOneBackendMustBeAccepted(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		// Each shape survives any site, but one site has 10 of their 19 members.
		first, stronger := w.Config, locals3.ThreeSite()
		stronger.K--
		want := w.shaped(stronger, "")
		want.Groups[0] = w.shaped(stronger, "new/").Groups[0]
		unaccepted := want
		unaccepted.AcceptTolerance = 0
		_, err := w.Start().Reconfigure(t.Context(), unaccepted, follow)
		if !errors.Is(err, admin.ErrUnsafeEdit) || !strings.Contains(err.Error(), `backend "east"`) {
			t.Errorf("the edit gives %v", err)
		}
		w.requireObjects(func(r faulty.Request) (fault faulty.Fault) {
			if r.Member.Backend == "east" {
				fault.Before = faulty.Fail
			}
			return fault
		})
		w.edit(want)
		first.AcceptTolerance = 6
		w.edit(first)
		w.finish()
		w.requireShape(locals3.ThreeSite())
	})
}

func TestAnOutdatedManifestDoesNotTakeAnAddedGroupAway(t *testing.T) {
	play(t, cheapest, func(t *testing.T, w *world) {
		// It has its acceptance from an earlier reshape.
		outdated, longer := w.shaped(cheapest, ""), cheapest
		longer.N += 3
		w.edit(w.shaped(longer, ""))
		w.repair(repair.Options{})
		outdated = w.withBackends(outdated)
		if _, err := w.Start().Reconfigure(t.Context(), outdated, admin.Edit{Reshape: true}); !errors.Is(err, admin.ErrReshape) {
			t.Fatalf("an outdated manifest gives %v", err)
		}
		w.requireShape(longer)
		w.edit(outdated)
		w.finish()
		w.requireShape(cheapest)
	})
}
