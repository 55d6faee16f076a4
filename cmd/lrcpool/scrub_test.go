package main

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/scrub"
)

func TestScrubSaysWhatWaits(t *testing.T) {
	waiting := format.Waiting{Garbage: format.Garbage{Records: 13}, Reason: "it waits for east/east-0 to answer or be replaced"}
	if got := summariseCollection(scrub.Report{Waiting: []format.Waiting{waiting}}, false); !strings.Contains(got, "Left 13 records") || !strings.Contains(got, waiting.Reason) {
		t.Errorf("got %q", got)
	}
}

func TestACollectionSaysWhatItPacked(t *testing.T) {
	if got := summariseCollection(scrub.Report{PackedObjects: 40, RewrittenPacks: 2}, false); !strings.Contains(got, "40 small objects into packs, and rewrote 2 packs") {
		t.Errorf("got %q", got)
	}
	if got := summariseCollection(scrub.Report{}, false); strings.Contains(got, "packs") {
		t.Errorf("with nothing packed, got %q", got)
	}
}

func TestACollectionTakesThePurgeTimeFromItsManifest(t *testing.T) {
	for within, warned := range map[time.Duration]bool{0: false, 49 * time.Hour: false, 48 * time.Hour: true} {
		var log strings.Builder
		j := job{config: pool.Config{PurgeWithin: within}, logger: slog.New(slog.NewTextHandler(&log, nil))}
		j.warnOfLatePurges(pool.Config{Format: 2})
		if got := j.upkeepOptions(scrub.Options{}).PurgeWithin; got != within || strings.Contains(log.String(), "spec.collect.purgeWithin") != warned {
			t.Errorf("%s is passed on as %s, with the log %q", within, got, &log)
		}
	}
}
