package reshape_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/jobs/reshape"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
)

// An earlier state may lack a lock. The members' positions are all above their count here.
func TestAReshapedPoolWhoseNewestEntryIsDamagedIsNotDestroyed(t *testing.T) {
	play(t, locals3.ThreeSite(), func(t *testing.T, w *world) {
		w.moveAway()
		w.move(reshape.Options{})
		for _, slot := range w.Config.Slots() {
			newest := w.At(slot.Location).Files("/log/")[0]
			newest.Data = make([]byte, len(newest.Data))
			w.At(slot.Location).Write(newest)
		}
		if err := w.Start().Destroy(t.Context()); !strings.Contains(fmt.Sprint(err), "it cannot be told whether anything is locked") {
			t.Errorf("want a refusal, got %v", err)
		}
	})
}
