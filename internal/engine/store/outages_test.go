package store_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

func TestWithTooFewMembersThePoolOnlyReads(t *testing.T) {
	play(t, defaults, func(t *testing.T, p *et.Pool, s, cold *et.Process) {
		ctx := t.Context()
		put(t, s, "before", oldData)
		s.Set(at(p, failure, east...))
		put(t, s, "during", newData)
		s.Kill()

		// Eight members are a quorum of the log, and too few for the code.
		cold.Set(at(p, failure, append(slices.Clone(east), 5)...))
		put(t, cold, "temporary", oldData)
		put(t, cold, "inline", []byte("small"))

		cold.Set(at(p, failure, append(slices.Clone(east), 5, 10)...))
		expectError(t, cold.PutObject(ctx, "after", oldData, nil), store.ErrUnavailable)
		expectError(t, cold.Store.Delete(ctx, et.Bucket, "other"), store.ErrUnavailable)
		for key, data := range map[string][]byte{"before": oldData, "during": newData, "temporary": oldData, "inline": []byte("small"), "after": nil} {
			cold.ExpectObject(t, key, data)
		}

		cold.Set(at(p, failure, slices.Concat(east, west)...))
		expectError(t, errorOf(cold.Store.Get(ctx, et.Bucket, "no such key")), store.ErrUnavailable)
		expectError(t, errorOf(cold.Store.List(ctx, et.Bucket, store.ListOptions{Limit: 10})), store.ErrUnavailable)
	})
}

func TestWithNoQuorumAReadWaitsForNoDeadMember(t *testing.T) {
	play(t, defaults, func(t *testing.T, p *et.Pool, writer, reader *et.Process) {
		put(t, writer, "key", []byte("data"))
		writer.Kill()
		dead := append(slices.Clone(east), 5, 10)
		reader.Set(at(p, failure, dead...))
		get(t, reader, "key")
		gate, began := faulty.NewGate(), time.Now()
		defer gate.Open()
		reader.Set(at(p, faulty.Fault{Before: gate.Hold}, dead...))
		reader.ExpectObject(t, "key", []byte("data"))
		if gate.Arrived() > 2*len(dead) || time.Since(began) > time.Second {
			t.Errorf("a read and a listing took %v, and sent %d requests to the dead members", time.Since(began), gate.Arrived())
		}
	})
}

// The members here hang with no timeout, so an operation that ends has not waited for one.
func TestHangingMembersStallNoOperation(t *testing.T) {
	// It has one more stripe than a write holds in memory.
	large := et.Bytes(3, 5*stripe)
	for name, fault := range map[string]func(*faulty.Gate) faulty.Fault{
		"before the request": func(gate *faulty.Gate) faulty.Fault { return faulty.Fault{Before: gate.Hold} },
		"before the answer":  func(gate *faulty.Gate) faulty.Fault { return faulty.Fault{After: gate.Hold} },
		"in mid-stream":      func(gate *faulty.Gate) faulty.Fault { return faulty.Fault{Midway: gate.Hold, Offset: 1} },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, defaults, func(t *testing.T, p *et.Pool, _, _ *et.Process) {
				ctx, s := t.Context(), p.Start(defaults)
				put(t, s, "complete", large)
				u, _ := upload(t, s, "key", newData)
				et.Must(t, s.Log.Compact(ctx, time.Now().Add(time.Second)))
				// Each operation is the first of its process, which has no warning.
				for name, operation := range map[string]func(*et.Process) error{
					"get":        func(s *et.Process) error { s.ExpectObject(t, "complete", large); return nil },
					"put":        func(s *et.Process) error { return s.PutObject(ctx, "written", large, nil) },
					"inline put": func(s *et.Process) error { return s.PutObject(ctx, "inline", large[:10], nil) },
					"delete":     func(s *et.Process) error { return s.Store.Delete(ctx, et.Bucket, "deleted") },
					"tagging":    func(s *et.Process) error { return s.Store.SetTags(ctx, et.Bucket, "complete", nil) },
					"completion": func(s *et.Process) error { return completing(ctx, s, u) },
					"listing":    func(s *et.Process) error { return errorOf(s.Store.List(ctx, et.Bucket, store.ListOptions{Limit: 10})) },
				} {
					cold, gate, began := p.Start(defaults), faulty.NewGate(), time.Now()
					// A read turns to these first, and two of them hold data.
					cold.Set(at(p, fault(gate), 0, 1, 4))
					if err := operation(cold); err != nil || gate.Arrived() == 0 || time.Since(began) > 5*time.Second {
						t.Errorf("%s gives %v after %v, and meets %d hanging requests", name, err, time.Since(began), gate.Arrived())
					}
					cold.Kill()
					gate.Open()
				}
				for key, data := range map[string][]byte{"written": large, "inline": large[:10], "key": newData} {
					s.ExpectObject(t, key, data)
				}
			})
		})
	}
}

func TestAHangingMemberStallsNoReadOfAnIncompleteObject(t *testing.T) {
	play(t, defaults, func(t *testing.T, p *et.Pool, writer, reader *et.Process) {
		writer.Set(at(p, failure, west...))
		put(t, writer, "key", oldData)
		writer.Kill()
		gate := faulty.NewGate()
		defer gate.Open()
		reader.Set(at(p, faulty.Fault{Before: gate.Hold}, 8))
		reader.ExpectObject(t, "key", oldData)
	})
}

func pause(duration time.Duration) faulty.Step {
	return func(ctx context.Context) error { return fn.Sleep(ctx, duration) }
}

func expectComplete(t *testing.T, s *et.Process) {
	t.Helper()
	et.Must(t, s.Flush(t.Context()))
	if totals := audited(t, s); totals.Incomplete != 0 {
		t.Fatalf("a member that was only busy is left to repair: %+v", totals)
	}
}

func TestPatienceGrowsWithTheLatencyOfAllMembers(t *testing.T) {
	play(t, engine.Options{Members: members.Options{Patience: time.Millisecond}}, func(t *testing.T, p *et.Pool, s, _ *et.Process) {
		busy := only(faulty.Put, "blobs", at(p, faulty.Fault{Midway: pause(300 * time.Millisecond), Offset: 1}, 0))
		s.Set(func(r faulty.Request) faulty.Fault {
			if r.Is(faulty.List, "control") {
				return faulty.Fault{Before: pause(300 * time.Millisecond)}
			}
			return busy(r)
		})
		put(t, s, "key", et.Bytes(1, 5*stripe))
		expectComplete(t, s)
	})
}

func TestOneWritesFailureCostsAnotherNoMember(t *testing.T) {
	play(t, engine.Options{Members: members.Options{Patience: time.Minute}}, func(t *testing.T, p *et.Pool, s, _ *et.Process) {
		put(t, s, "first", nil)
		s.Set(only(faulty.Put, "blobs", at(p, faulty.Fault{Midway: pause(4 * time.Second), Offset: 1}, 0)))
		data := et.Bytes(1, 5*stripe)
		body, client := io.Pipe()
		finish := started(func() error {
			return errorOf(s.Store.Put(t.Context(), et.Bucket, "key", body, int64(len(data)), store.PutOptions{}))
		})
		et.Must(t, errorOf(client.Write(data[:stripe])))
		time.Sleep(time.Second)
		s.Set(only(faulty.Put, "log", at(p, failure, 0)))
		put(t, s, "other", data[:10])
		et.Must(t, errors.Join(errorOf(io.Copy(client, bytes.NewReader(data[stripe:]))), client.Close(), finish()))
		expectComplete(t, s)
	})
}

func TestOnlyDeletesMayUseTheRoomOfTheBallast(t *testing.T) {
	play(t, tiny, func(t *testing.T, _ *et.Pool, a, _ *et.Process) {
		ctx := t.Context()
		put(t, a, "key", oldData)
		a.Set(func(r faulty.Request) faulty.Fault {
			if r.Op == faulty.Put && r.Name == files.Ballast {
				return faulty.Fault{Before: faulty.Fail}
			}
			return faulty.Fault{}
		})
		a.Pool.DropBallast(ctx, a.Pool.Newest().Members, files.Ballast)
		expectError(t, a.CopyObject(ctx, "key", "copy"), store.ErrUnavailable)
		expectError(t, a.Store.SetTags(ctx, et.Bucket, "key", nil), store.ErrUnavailable)
		expectError(t, errorOf(a.Store.CreateUpload(ctx, et.Bucket, "key", store.Attributes{})), store.ErrUnavailable)
		et.Must(t, a.Store.Delete(ctx, et.Bucket, "key"))
	})
}
