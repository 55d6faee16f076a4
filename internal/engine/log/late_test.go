package log_test

import (
	"bytes"
	"path"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/store"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

const idle = 48 * time.Hour

// deleteOn sends the deletion of an object to so many members.
func deleteOn(t *testing.T, p *et.Pool, holders int) {
	t.Helper()
	ctx, first := t.Context(), p.Start(job)
	_, err := first.Store.Put(ctx, et.Bucket, "key", bytes.NewReader(make([]byte, 5000)), 5000, store.PutOptions{})
	et.Must(t, err)
	et.Must(t, first.Flush(ctx))
	first.Set(entriesOnlyTo(p, span(0, holders)...))
	_ = first.Store.Delete(ctx, et.Bucket, "key") // it fails below a quorum
}

func expectTrashAge(t *testing.T, by *et.Process, want time.Duration) {
	t.Helper()
	v, err := by.Log.Committed(t.Context())
	et.Must(t, err)
	et.Must(t, v.Audit(t.Context()))
	_, trash, err := v.Trash().Next(t.Context())
	if trash == nil {
		t.Fatalf("the deletion leaves no trash: %v", err)
	}
	if age := time.Since(time.UnixMilli(trash.Time)).Round(time.Hour); age != want {
		t.Errorf("the trash is %s old, want %s", age, want)
	}
}

func TestTrashAgesFromWhenItsEntryReachedAQuorum(t *testing.T) {
	for holders, wantAge := range map[int]time.Duration{3: 0, 14: idle} {
		play(t, func(t *testing.T, p *et.Pool) {
			deleteOn(t, p, holders)
			time.Sleep(idle)
			expectTrashAge(t, p.Start(job), wantAge)
			// A further takeover does not start the wait again.
			time.Sleep(idle)
			expectTrashAge(t, p.Start(job), wantAge+idle)
		})
	}
}

func TestTrashDoesNotAgeWhileItsLeaderIsSuspendedInTheAppend(t *testing.T) {
	play(t, func(t *testing.T, p *et.Pool) {
		// A suspension stops the monotonic clock and its timeouts, so only the wall clocks show it.
		var slept atomic.Int64
		options := job
		options.Members.Now = func() time.Time { return time.Now().Add(time.Duration(slept.Load())) }
		ctx, leader := t.Context(), p.Start(options)
		et.Must(t, leader.PutObject(ctx, "key", make([]byte, 5000), nil))
		et.Must(t, leader.Flush(ctx))
		suspend := sync.OnceFunc(func() {
			slept.Store(int64(idle))
			for position := range p.Descriptor.Members {
				p.Member(position).SetClock(idle)
			}
		})
		leader.Set(func(r faulty.Request) faulty.Fault {
			if r.Is(faulty.Put, "log") {
				suspend()
			}
			return faulty.Fault{}
		})
		et.Must(t, leader.Store.Delete(ctx, et.Bucket, "key"))
		time.Sleep(time.Minute)
		expectTrashAge(t, leader, -idle)
	})
}

func TestTrashKeepsItsAgeWhenTwoProcessesTakeOverAtOnce(t *testing.T) {
	play(t, func(t *testing.T, p *et.Pool) {
		deleteOn(t, p, 14)
		time.Sleep(idle)
		rival := p.Start(job)
		rival.Set(entriesOnlyTo(p))
		_, _ = rival.Log.Committed(t.Context()) // it leaves only its ballot
		expectTrashAge(t, p.Start(job), idle)
	})
}

func TestTrashDoesNotAgeWhileARivalEntryHidesIt(t *testing.T) {
	for name, successorOn := range map[string][]int{"in the highest entry": nil, "beneath a failed takeover": {0}} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, p *et.Pool) {
				ctx := t.Context()
				deleteOn(t, p, 3)
				rival := p.Start(job)
				rival.Set(when(func(r faulty.Request) bool {
					return at(p, r, span(0, 3)) || r.Is(faulty.Put, "log") && !at(p, r, []int{13})
				}, failure))
				_, _ = rival.Log.Committed(ctx) // it misses the deletion, and its own entry reaches one member

				var once sync.Once
				var inherited string
				heir := p.Start(job)
				heir.Set(when(func(r faulty.Request) bool {
					if !r.Is(faulty.Put, "log") {
						return at(p, r, []int{13})
					}
					once.Do(func() { inherited = path.Base(r.Name) })
					return path.Base(r.Name) != inherited && !at(p, r, successorOn)
				}, failure))
				_, _ = heir.Log.Committed(ctx) // it brings the deletion to a quorum, and its own entry to none

				time.Sleep(idle)
				v, err := startReaching(p, span(1, 14)...).Log.Look(ctx)
				et.Must(t, err)
				_, trash, err := v.Trash().Next(ctx)
				if trash != nil || err != nil {
					t.Fatalf("the rival's entry does not hide the deletion: %v, %v", trash, err)
				}
				expectTrashAge(t, startReaching(p, span(0, 13)...), 0)
			})
		})
	}
}
