// Package progress shows how far a job has come: as a bar on a terminal, as log
// lines elsewhere, and as JSON over HTTP.
package progress

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lrcpool/lrcpool/internal/cli/terminal"
)

const (
	barInterval = 200 * time.Millisecond
	logInterval = 10 * time.Second
	barWidth    = 20
	clearLine   = "\x1b[K"
)

// State counts objects and the bytes moved for them. Total is 0 until it is known.
type State struct {
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
	Bytes int64 `json:"bytes"`
}

// String draws the state on one line.
func (s State) String() string {
	if s.Total <= 0 {
		return fmt.Sprintf("%d objects, %s", s.Done, Size(s.Bytes))
	}
	done := min(max(s.Done, 0), s.Total)
	filled := int(done * barWidth / s.Total)
	return fmt.Sprintf("[%s%s] %3d%% %d/%d objects, %s", strings.Repeat("#", filled), strings.Repeat("-", barWidth-filled),
		done*100/s.Total, s.Done, s.Total, Size(s.Bytes))
}

// Size writes a number of bytes for people.
func Size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

// Tracker holds a job's latest state. The zero value is ready, and it is safe
// for concurrent use.
type Tracker struct {
	mu    sync.Mutex
	state State
}

// Set records the latest state.
func (t *Tracker) Set(state State) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.state = state
}

// State returns the latest state.
func (t *Tracker) State() State {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.state
}

func (t *Tracker) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(t.State())
}

// Show reports on the named job until stop is called: on w if that is a
// terminal, and otherwise to logger.
func (t *Tracker) Show(job string, w io.Writer, logger *slog.Logger) (stop func()) {
	if screen, ok := terminal.ScreenOf(w); ok {
		return t.draw(job, screen, screen.Width)
	}
	return Every(logInterval, func() {
		state := t.State()
		logger.Info("progress", "job", job, "done", state.Done, "total", state.Total, "bytes", state.Bytes)
	})
}

func (t *Tracker) draw(job string, w io.Writer, width int) (stop func()) {
	start := time.Now()
	stopDrawing := Every(barInterval, func() {
		state := t.State()
		rate := int64(float64(state.Bytes) / time.Since(start).Seconds())
		// The cursor goes back to the margin, so that a log line covers the bar.
		_, _ = fmt.Fprintf(w, "%.*s%s\r", width-1, fmt.Sprintf("%s %v, %s/s", job, state, Size(rate)), clearLine)
	})
	return func() {
		stopDrawing()
		_, _ = io.WriteString(w, clearLine)
	}
}

// Every calls do at each interval until stop is called, which waits for it.
func Every(interval time.Duration, do func()) (stop func()) {
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(interval):
				do()
			}
		}
	})
	return func() {
		close(done)
		running.Wait()
	}
}
