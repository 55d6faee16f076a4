// Package reload follows a manifest, so that rotated keys need no restart.
package reload

import (
	"bytes"
	"log/slog"
	"reflect"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/internal/manifest"
)

// Options are all required, but for Refused.
type Options struct {
	// Interval is the time between reads. Polling, unlike notification, survives
	// editors' renames and the kubelet's swapped links.
	Interval time.Duration
	Read     func() ([]byte, error)
	// Apply puts a changed manifest in force, whole or not at all.
	Apply func(manifest.File) error
	// Refused gets a manifest that cannot be used, or no bytes if it cannot be read.
	// It is called once two reads agree, since one may catch an editor half way.
	Refused func(data []byte)
	// Observe hears the outcome of each change.
	Observe func(error)
	Logger  *slog.Logger
}

// Start follows the manifest that gave current, until stop is called. A manifest
// that cannot be used is reported once, and the last good one stays in force.
func Start(current manifest.File, options Options) (stop func()) {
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
	current manifest.File
	seen    []byte
	polled  bool
	// faulty says that seen cannot be used, and told that Refused has had it.
	faulty, told bool
}

func (f *follower) poll() {
	data, err := f.Read()
	if err != nil {
		data = nil
	}
	if f.polled && bytes.Equal(data, f.seen) {
		if f.faulty && !f.told && f.Refused != nil {
			f.Refused(data)
			f.told = true
		}
		return
	}
	var next manifest.File
	if err == nil {
		next, err = manifest.ParseFile(data)
	}
	// After a fault even the same manifest is applied, to undo what Refused did.
	unchanged := err == nil && !f.faulty && reflect.DeepEqual(next, f.current)
	f.seen, f.polled, f.told = data, true, false
	if unchanged {
		return
	}
	if err == nil {
		err = f.Apply(next)
	}
	f.faulty = err != nil
	f.Observe(err)
	if err != nil {
		f.Logger.Error("the changed manifest is not in force", "error", err)
		return
	}
	f.current = next
	f.Logger.Info("reloaded the manifest")
}
