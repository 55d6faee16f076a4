package histories_test

import (
	"errors"
	"testing"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/jobs/scrub"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

func TestACompletionNeedsItsPartsOnAWriteQuorum(t *testing.T) {
	losses := map[string]func(*history){
		"wiped": func(h *history) { h.lose("", 0) },
		"wiped and replaced": func(h *history) {
			h.lose("", 0)
			h.replace([]int{0})
		},
		"found damaged": func(h *history) {
			h.rot(0)
			h.run(func(a *admin.Admin) {
				_, _ = scrub.Run(h.t.Context(), a, scrub.Options{}) // it can mend nothing
			}, when(func(r faulty.Request) bool { return r.Is(faulty.Put, "blobs") }, failure))
		},
	}
	playEach(t, losses, func(t *testing.T, h *history, lose func(*history)) {
		complete := h.upload("key", nil, h.failing("/blobs/", siteB...))
		lose(h)
		if err := complete(h.start()); !errors.Is(err, store.ErrUnavailable) {
			t.Fatalf("with its part on eight members, the completion gave %v", err)
		}
		h.repair(repair.Options{})
		h.run(func(a *admin.Admin) { h.must(complete(a)) })
		h.expectWhole()
	})
}

func TestACompletionCountsAMemberThatIsBeingDrained(t *testing.T) {
	playEach(t, map[string][]int{"one": {0}}, func(_ *testing.T, h *history, replaced []int) {
		complete := h.upload("key", nil, h.failing("/blobs/", siteB...))
		h.replace(replaced)
		h.run(func(a *admin.Admin) { h.must(complete(a)) })
		h.repair(repair.Options{})
		h.expectWhole()
	})
}
