package reload

import (
	"log/slog"
	"slices"
	"testing"

	"github.com/lrcpool/lrcpool/internal/manifest"
)

func TestAHalfWrittenFileIsNotTakenForARefusedOne(t *testing.T) {
	var text string
	var refused []string
	f := follower{Options: Options{
		Read:    func() ([]byte, error) { return []byte(text), nil },
		Apply:   func(manifest.File) error { return nil },
		Refused: func(data []byte) { refused = append(refused, string(data)) },
		Observe: func(error) {},
		Logger:  slog.New(slog.DiscardHandler),
	}}
	for _, text = range []string{"", "kind", "kind: [", "kind: [", "kind: [", "", ""} {
		f.poll()
	}
	if want := []string{"kind: [", ""}; !slices.Equal(refused, want) {
		t.Errorf("refused %q, want %q", refused, want)
	}
}
