//go:build simulator

package sim

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

// noEngine lets members take anything.
type noEngine struct{ Engine }

func (noEngine) SawPut(*Process, pool.Location, string, []byte) {}

func (noEngine) JudgeDelete(*Process, pool.Location, string) {}

// inWorld runs a test in a world with no pool, and with all paths.
func inWorld(t *testing.T, test func(*testing.T, *World)) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(1)
		w.Ctx = t.Context()
		w.Shape.Seats = seatsOf(w.Config)
		w.engine = noEngine{}
		w.Path = func(_, _ *Process) bool { return true }
		defer w.end()
		test(t, w)
	})
}

func TestACallMeetsItsFault(t *testing.T) {
	suffer := func(fault CallFault) func(from, to *Process) {
		return func(from, _ *Process) { from.Calls = fault }
	}
	for name, test := range map[string]struct {
		prepare  func(from, to *Process)
		served   int
		answered bool
		// held is the least time before the call is served.
		held time.Duration
	}{
		"none":                {suffer(""), 1, true, 0},
		"lost":                {suffer(CallLost), 0, false, 0},
		"its answer is lost":  {suffer(AnswerLost), 1, false, 0},
		"delayed":             {suffer(Delayed), 1, true, time.Second},
		"duplicated":          {suffer(Duplicated), 2, true, 0},
		"no path":             {func(from, _ *Process) { from.w.Path = func(_, _ *Process) bool { return false } }, 0, false, 0},
		"a dead caller":       {func(from, _ *Process) { from.Kill() }, 0, false, 0},
		"a dead receiver":     {func(_, to *Process) { to.Kill() }, 0, false, 0},
		"a paused caller":     {func(from, _ *Process) { from.Pause(time.Hour) }, 1, true, time.Hour},
		"a paused receiver":   {func(_, to *Process) { to.Pause(time.Hour) }, 1, true, time.Hour},
		"a receiver who dies": {func(_, to *Process) { to.Doom = 1 }, 1, false, 0},
	} {
		inWorld(t, func(t *testing.T, w *World) {
			from, to := w.NewProcess("from"), w.NewProcess("to")
			began := time.Now()
			var served []time.Duration
			to.Listen(func(ctx context.Context, message []byte) []byte {
				w.Locked(func() { served = append(served, time.Since(began)) })
				_ = to.Link(w.Location(0)).Delete(ctx, "file") // a write, at which it may die
				return append(message, '!')
			})
			w.Locked(func() { test.prepare(from, to) })
			answer, err := from.Call(w.Ctx, to.Name, []byte("hello"))
			w.Calm()
			if test.answered && string(answer) != "hello!" || !test.answered && !errors.Is(err, ErrCallFailed) {
				t.Errorf("%s: the answer is %q, %v", name, answer, err)
			}
			if len(served) != test.served || len(served) > 0 && served[0] < test.held {
				t.Errorf("%s: it was served after %v", name, served)
			}
		})
	}
}

func TestACallOutlivesItsCallersPatience(t *testing.T) {
	inWorld(t, func(t *testing.T, w *World) {
		from, to := w.NewProcess("from"), w.NewProcess("to")
		served := false
		to.Listen(func(context.Context, []byte) []byte {
			served = true
			return nil
		})
		w.Locked(func() { to.Pause(time.Hour) })
		ctx, cancel := context.WithTimeout(w.Ctx, time.Second)
		defer cancel()
		_, err := from.Call(ctx, to.Name, nil)
		if !errors.Is(err, context.DeadlineExceeded) || served {
			t.Errorf("the call gave %v, and was served: %t", err, served)
		}
		w.Calm()
		if !served {
			t.Error("the call was not served after the pause")
		}
	})
}

func TestAFullMemberTakesFilesOnceOthersAreDeleted(t *testing.T) {
	inWorld(t, func(t *testing.T, w *World) {
		w.Member(0).Write(memory.File{Name: "ballast", Data: make([]byte, 100)})
		w.Locked(func() { w.SetCapacity(0, w.Used(w.Location(0))) })
		b := w.NewProcess("writer").Link(w.Location(0))
		expect := func(name string, size int, want error) {
			err := b.Put(w.Ctx, name, bytes.NewReader(make([]byte, size)), int64(size))
			if !errors.Is(err, want) {
				t.Errorf("the PUT of %s gave %v, want %v", name, err, want)
			}
		}
		expect("empty", 0, ErrNoRoom)
		if err := b.Delete(w.Ctx, "ballast"); err != nil {
			t.Fatal(err)
		}
		expect("first", 60, nil)
		expect("second", 60, ErrNoRoom)
	})
}
