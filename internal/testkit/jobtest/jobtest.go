// Package jobtest is what the tests of repair and scrub share: a pool in memory with objects
// in it, ways to harm its members, and a judge that compares their files with what was written.
package jobtest

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/s3/member"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

// A Pool has the three sites' code: positions 0 to 3, 4 to 8 and 9 to 13 are its groups.
type Pool struct {
	*et.Pool
	t    *testing.T
	keys int
}

// Play runs a test in virtual time on a new, encrypted pool with so many objects, each in a blob of its own.
func Play(t *testing.T, objects int, test func(*testing.T, *Pool)) {
	t.Helper()
	PlayWith(t, locals3.ThreeSite(), func(t *testing.T, p *Pool) {
		p.Fill(objects)
		test(t, p)
	})
}

// PlayWith is Play on an empty pool of any code.
func PlayWith(t *testing.T, code coder.Params, test func(*testing.T, *Pool)) {
	t.Helper()
	et.Play(t, code, true, func(t *testing.T, made *et.Pool) { test(t, &Pool{Pool: made, t: t}) })
}

// Start starts a process. Each request has the fault of the last rule that gives one.
func (p *Pool) Start(rules ...faulty.Rule) *admin.Admin {
	injector := new(faulty.Injector)
	injector.Set(func(r faulty.Request) (fault faulty.Fault) {
		for _, rule := range rules {
			if f := rule(r); f.Before != nil || f.After != nil || f.Midway != nil {
				fault = f
			}
		}
		return fault
	})
	options := admin.Options{Options: engine.Options{Log: log.Options{TailEntries: 16}, Blobs: blobs.Options{BallastSize: 1}}}
	options.Members.Wrap = func(location pool.Location, _ member.Bucket) member.Bucket {
		return injector.Wrap(location, p.At(location))
	}
	a := admin.New(fn.Must(members.New(p.Config.Backends, p.Descriptor, options.Members)), p.Config, options)
	p.t.Cleanup(func() { _ = a.Close(p.t.Context()) }) // that context has ended, so nothing is waited for
	return a
}

// Put writes an object that has a blob of its own.
func Put(ctx context.Context, a *admin.Admin, key string) error {
	data := make([]byte, 5000)
	_, _ = rand.Read(data) // never fails
	_, err := a.Store.Put(ctx, et.Bucket, key, bytes.NewReader(data), int64(len(data)), store.PutOptions{})
	return err
}

// Key is that of the object with a number, from 0.
func Key(number int) string { return fmt.Sprintf("key-%03d", number) }

// Fill writes more objects, from a process with some rules.
func (p *Pool) Fill(objects int, rules ...faulty.Rule) {
	p.t.Helper()
	a := p.Start(rules...)
	for range objects {
		et.Must(p.t, Put(p.t.Context(), a, Key(p.keys)))
		p.keys++
	}
	et.Must(p.t, a.Flush(p.t.Context()))
	et.Must(p.t, a.Close(p.t.Context()))
}

// Group is the name of a position's.
func (p *Pool) Group(position int) string { return p.Descriptor.Members[position].Group }

// Position is that of a request's member, or -1.
func (p *Pool) Position(location pool.Location) int {
	return slices.IndexFunc(p.Descriptor.Members, func(m format.Member) bool { return m.Location == location })
}

// Failing fails some members' requests of a kind, whose names have a part. The empty kind is all.
func (p *Pool) Failing(op faulty.Op, part string, positions ...int) faulty.Rule {
	return func(r faulty.Request) faulty.Fault {
		if (op == "" || r.Op == op) && strings.Contains(r.Name, part) && slices.Contains(positions, p.Position(r.Member)) {
			return faulty.Fault{Before: faulty.Fail}
		}
		return faulty.Fault{}
	}
}

// Away fails all requests to some members.
func (p *Pool) Away(positions ...int) faulty.Rule { return p.Failing("", "", positions...) }

// Remove deletes the files whose names have a part from some members. The empty part wipes them.
func (p *Pool) Remove(part string, positions ...int) {
	for _, position := range positions {
		p.Member(position).Remove(part)
	}
}

// Rot changes a byte of the files whose names have a part.
func (p *Pool) Rot(part string, positions ...int) {
	for _, position := range positions {
		for _, f := range p.Member(position).Files(part) {
			f.Data = bytes.Clone(f.Data)
			f.Data[len(f.Data)/2]++
			p.Member(position).Write(f)
		}
	}
}

// A Snapshot has all files, by position.
type Snapshot [][]memory.File

func (p *Pool) Snapshot() (s Snapshot) {
	for position := range p.Descriptor.Members {
		s = append(s, p.Member(position).Files(""))
	}
	return s
}

// GoBack gives some members just the files of a snapshot.
func (p *Pool) GoBack(to Snapshot, positions ...int) {
	for _, position := range positions {
		p.Member(position).Remove("")
		p.Member(position).Write(to[position]...)
	}
}

// View is the pool as a new process sees it.
func (p *Pool) View() *log.View {
	p.t.Helper()
	v, err := p.Start().Log.Look(p.t.Context())
	et.Must(p.t, err)
	return v
}

// Blob is the row of an object's.
func (p *Pool) Blob(number int) *state.Blob {
	p.t.Helper()
	v := p.View()
	for blob, err := range v.Blobs(state.InRows).All(p.t.Context()) {
		et.Must(p.t, err)
		for key, err := range v.Holders(p.t.Context(), blob.ID) {
			et.Must(p.t, err)
			if key.Name == Key(number) {
				return blob
			}
		}
	}
	p.t.Fatalf("%s has no blob", Key(number))
	return nil
}

func (p *Pool) Totals() state.Totals {
	p.t.Helper()
	totals, err := p.View().Totals(p.t.Context())
	et.Must(p.t, err)
	return totals
}

// Unfilled returns the positions that are not complete.
func (p *Pool) Unfilled() (positions []int) {
	p.t.Helper()
	a := p.Start()
	v, err := a.Log.Look(p.t.Context())
	et.Must(p.t, err)
	fills, err := v.Fills(p.t.Context())
	et.Must(p.t, err)
	for _, m := range v.Set().Members {
		status, fill := a.Pool.Check(p.t.Context(), m), fills[m.Position]
		if !status.Witness || !fill.Covers(status.Terms) || fill.Refilling {
			positions = append(positions, m.Position)
		}
	}
	return positions
}

// RequireWhole fails unless every member is complete, has the log and lists each blob, and no row says otherwise.
// Each shard that a snapshot has must be the same again.
func (p *Pool) RequireWhole(was Snapshot) {
	p.t.Helper()
	if totals, unfilled := p.Totals(), p.Unfilled(); totals.Incomplete+totals.Lost != 0 || len(unfilled) != 0 {
		p.t.Fatalf("the members %v are not complete, and the totals are %+v", unfilled, totals)
	}
	// A commit returns once a quorum has its entry.
	synctest.Wait()
	a := p.Start()
	v, err := a.Log.Look(p.t.Context())
	et.Must(p.t, err)
	for _, m := range v.Set().Members {
		gaps, err := a.Log.Verify(p.t.Context(), v, m)
		if err != nil || gaps.Count() > 0 {
			p.t.Fatalf("%s lacks %d files of the log: %v", m, gaps.Count(), err)
		}
		for blob, err := range v.Blobs(state.InRows).All(p.t.Context()) {
			et.Must(p.t, err)
			name := m.Root() + blob.Path()
			now, found := p.At(m.Location).File(name)
			differs := func(f memory.File) bool { return f.Name == name && !bytes.Equal(f.Data, now.Data) }
			if !blob.Trashed && (!found || was != nil && slices.ContainsFunc(was[m.Position], differs)) {
				p.t.Fatalf("%s lacks a good %s", m, name)
			}
		}
	}
}

// A Tally has the requests that have passed its Rule.
type Tally struct {
	mu       sync.Mutex
	requests []faulty.Request
}

func (t *Tally) Rule(r faulty.Request) faulty.Fault {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.requests = append(t.requests, r)
	return faulty.Fault{}
}

// Shards returns those of one kind that were for blobs, in order.
func (t *Tally) Shards(op faulty.Op) []faulty.Request {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(t.requests), func(r faulty.Request) bool { return !r.Is(op, "blobs") })
}
