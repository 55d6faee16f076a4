package state_test

import (
	"testing"

	"github.com/lrcpool/lrcpool/internal/engine/state"
)

// A leader that was deposed before a reshape may still be sent such a blob.
func TestABlobOfACodeThatTheStateDoesNotKnowIsRefused(t *testing.T) {
	m := newMachine(t)
	b := m.newBlob(state.Whole, 100)
	b.Layout.Code = 1 << 16
	m.run(state.TooFewShards, put("key", b, 0, 100))
}
