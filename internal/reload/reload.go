// Package reload follows a manifest, so that rotated keys need no restart.
package reload

import (
	"bytes"
	"log/slog"
	"reflect"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Options are all required.
type Options struct {
	// Interval is the time between reads. Polling, unlike notification, survives
	// editors' renames and the kubelet's swapped links.
	Interval time.Duration
	Read     func() ([]byte, error)
	// Apply puts a changed manifest in force, whole or not at all.
	Apply func(pool.Config) error
	// Observe hears the outcome of each change.
	Observe func(error)
	Logger  *slog.Logger
}

// Start follows the manifest that gave current, until stop is called. A manifest
// that cannot be used is reported once, and the last good one stays in force.
func Start(current pool.Config, options Options) (stop func()) {
	f := follower{Options: options, current: current}
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		ticker := time.NewTicker(options.Interval)
		defer ticker.Stop()
		for {
			select {
			case <-done:
				return
			case <-ticker.C:
				f.poll()
			}
		}
	})
	return func() {
		close(done)
		running.Wait()
	}
}

type follower struct {
	Options
	current pool.Config
	seen    []byte
	polled  bool
}

func (f *follower) poll() {
	data, err := f.Read()
	if f.polled && bytes.Equal(data, f.seen) {
		return
	}
	f.seen, f.polled = data, true
	var next pool.Config
	if err == nil {
		next, err = manifest.Parse(data)
	}
	if err == nil {
		if reflect.DeepEqual(next, f.current) {
			return
		}
		if err = f.Apply(next); err == nil {
			f.current = next
		}
	}
	f.Observe(err)
	if err != nil {
		f.Logger.Error("the changed manifest is not in force", "error", err)
		return
	}
	f.Logger.Info("reloaded the manifest")
}
