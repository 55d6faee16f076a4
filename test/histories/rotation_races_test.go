package histories_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// openedOnEach is opened, by position.
func (c *cluster) openedOnEach(key *pool.Key) (files []int, total int) {
	for position := range c.Config.Code.N {
		files = append(files, c.opened(c.member(position), key))
		total += files[position]
	}
	return files, total
}

// A write quorum meets every read quorum, but the member that they share may have been wiped.
func TestAnEditThatWasAwayCannotUndoARotation(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		st.Put(t, c.direct, "key", oldData)
		time.Sleep(time.Minute)
		// With one edit the epochs tie, and the random claims decide.
		editor := c.without(2, 3, 4, 5)
		c.setGrace(editor.Store, 2*pool.DefaultGrace)
		c.setGrace(editor.Store, 3*pool.DefaultGrace)
		editor.kill()
		c.stop(0)
		c.wipe(1)
		_, err := repair.Run(t.Context(), c.direct, repair.Options{})
		t.Logf("the refill: %v", err)

		old, fresh := c.beginRotation()
		t.Logf("the rotation is done, and left %v", c.rotate())
		c.Config.Encryption = &pool.Encryption{Key: fresh}
		st.Must(t, c.openWith(c.Config.Encryption))

		c.resume(0)
		c.scrubAfter(time.Minute)
		if err := c.openWith(c.Config.Encryption); err != nil {
			byOld, _ := c.openedOnEach(old)
			byFresh, _ := c.openedOnEach(fresh)
			t.Fatalf("the old key opens %v files and the new one %v: %v", byOld, byFresh, err)
		}
	})
}

func TestAScrubDoesNotPutBackWhatARotationRemoved(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		gate := faulty.NewGate()
		scrubber := c.with(named(faulty.Get, "/epoch.", faulty.Fault{Before: gate.Hold}))
		var report scrub.Report
		finish := heldAt(t, gate, func() (err error) {
			report, err = scrub.Run(t.Context(), scrubber.Store, scrub.Options{})
			return err
		})
		old, _ := c.beginRotation()
		if left := c.rotate(); len(left) > 0 {
			t.Fatalf("it left %v", left)
		}
		t.Logf("the scrub: %v", finish())
		if len(report.DamagedOn) > 0 {
			t.Errorf("the scrub names honest members: %q", report.DamagedOn)
		}
		if files, total := c.openedOnEach(old); total > 0 {
			t.Errorf("the old key opens %v files, and the pool with error %v", files, c.openWith(&pool.Encryption{Key: old}))
		}
	})
}

// A suspension holds a process's requests from one on.
type suspension struct {
	*faulty.Gate
	left atomic.Int64
}

func (p *suspension) rule(faulty.Request) (fault faulty.Fault) {
	if p.left.Add(-1) < 0 {
		fault.Before = p.Hold
	}
	return fault
}

// during runs meanwhile once work has come to the pause, or has ended without.
func (p *suspension) during(t *testing.T, work func() error, meanwhile func()) error {
	t.Helper()
	var ended atomic.Bool
	result := inBackground(func() error {
		defer ended.Store(true)
		return work()
	})
	await(t, "the pause", func() bool { return p.Arrived() > 0 || ended.Load() })
	meanwhile()
	p.Open()
	defer synctest.Wait()
	return result()
}

// pausedAtEveryRequest plays a history on a new encrypted pool for each request that it makes.
func pausedAtEveryRequest(t *testing.T, history func(*testing.T, *cluster, *suspension)) {
	virtually(t, func(t *testing.T) {
		for request := int64(0); ; request++ {
			p := &suspension{Gate: faulty.NewGate()}
			p.left.Store(request)
			if history(t, encrypted(t, sixMembers), p); t.Failed() {
				t.Fatalf("it was paused after %d requests", request)
			} else if p.Arrived() == 0 {
				return
			}
		}
	})
}

// expectOpensNothing also looks for hidden versions of descriptors and wrapped keys that are gone.
func (c *cluster) expectOpensNothing(key *pool.Key, buckets ...*memory.Bucket) {
	c.t.Helper()
	if files, total := c.openedOnEach(key); total > 0 {
		c.t.Errorf("an earlier key opens %v files", files)
	}
	for _, bucket := range buckets {
		if files := c.opened(bucket, key); files > 0 {
			c.t.Errorf("an earlier key opens %d files of another bucket", files)
		}
		for _, name := range bucket.Hidden() {
			if _, live := bucket.File(name); !live && (strings.Contains(name, "/epoch.") || strings.Contains(name, "/wrapped/")) {
				c.t.Errorf("a version of %s is left", name)
			}
		}
	}
}

func (c *cluster) rotateAll() {
	c.t.Helper()
	if left := c.rotate(); len(left) > 0 {
		c.t.Errorf("the rotation left %v", left)
	}
}

func TestNoWriterPutsBackWhatARotationRemoved(t *testing.T) {
	// Each prepares a pool, and returns what a process that was open before goes on to do.
	writers := map[string]func(*cluster, process) func(context.Context) error{
		"a gateway that passes a descriptor on": func(c *cluster, p process) func(context.Context) error {
			c.setGrace(c.without(3).Store, 2*pool.DefaultGrace)
			return func(ctx context.Context) error {
				p.Registers.Pool.Refresh(ctx, time.Minute)
				return nil
			}
		},
		"an editor": func(c *cluster, p process) func(context.Context) error {
			config := c.Config
			config.Grace = 2 * pool.DefaultGrace
			return func(ctx context.Context) error {
				_, err := p.Reconfigure(ctx, config, membership.Edit{})
				return err
			}
		},
		"a collection that repairs both copies": func(c *cluster, p process) func(context.Context) error {
			damaged := c.member(3).Files("/epoch.")[0]
			damaged.Data = []byte("damaged")
			c.member(3).Write(damaged)
			c.member(4).Remove("/wrapped/")
			return func(ctx context.Context) error {
				_, err := scrub.Collect(ctx, p.Store, scrub.Options{})
				return err
			}
		},
		"another rotation": func(c *cluster, p process) func(context.Context) error {
			c.beginRotation()
			keys := c.Config.Encryption
			return func(ctx context.Context) error {
				_, err := p.RotateKey(ctx, keys)
				return err
			}
		},
	}
	for name, prepare := range writers {
		t.Run(name, func(t *testing.T) {
			pausedAtEveryRequest(t, func(t *testing.T, c *cluster, paused *suspension) {
				c.member(3).KeepVersions(0)
				oldest, writer := c.Config.Encryption.Key, c.with()
				work := prepare(c, writer)
				writer.Set(paused.rule)
				var old *pool.Key
				// The writer may well fail.
				_ = paused.during(t, func() error { return work(t.Context()) }, func() {
					if c.Config.Encryption.Previous != nil {
						c.rotate()
					}
					old, _ = c.beginRotation()
					c.rotateAll()
				})
				c.expectOpensNothing(oldest)
				c.expectOpensNothing(old, c.member(3))
				st.Must(t, c.openWith(&pool.Encryption{Key: c.Config.Encryption.Key}))
			})
		})
	}
}

func TestAMemberThatWasEmptyDuringARotationIsNotLeftTheOldKey(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		gate := faulty.NewGate()
		refiller := c.with(named(faulty.Put, "/joined.", faulty.Fault{Before: gate.Hold}))
		c.wipe(3)
		finish := heldAt(t, gate, func() error {
			_, err := repair.Run(t.Context(), refiller.Store, repair.Options{})
			return err
		})
		old, _ := c.beginRotation()
		c.rotateAll()
		t.Logf("the refill: %v", finish())
		c.expectOpensNothing(old)
	})
}

// Nobody is left to take back a write that a member applies after it has failed.
func TestADescriptorThatArrivesLateGoesWithTheNextCollection(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		late := make(chan func() error, 100)
		gateway := c.with(named(faulty.Put, "/epoch.", faulty.Fault{Late: func(apply func() error) { late <- apply }}))
		c.setGrace(c.without(3).Store, 2*pool.DefaultGrace)
		gateway.Health(t.Context())
		gateway.Health(t.Context())
		old, _ := c.beginRotation()
		c.rotateAll()
		st.Must(t, (<-late)())
		c.with().tryCollecting(t)
		c.expectOpensNothing(old)
	})
}

func TestARotationGivesNothingToABucketOfAnotherPool(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		former := c.member(0)
		_, err := c.direct.Reconfigure(t.Context(), c.Config, c.spares(0))
		st.Must(t, err)
		c.repair(repair.Options{})
		// Each keeps this pool's wrapped key, which does not keep another pool out.
		other := blank(t, sixMembers).initialised()
		for position, bucket := range []*memory.Bucket{former, c.member(1)} {
			bucket.Remove("/control/")
			bucket.Remove("/pool-")
			bucket.Write(other.member(position).Files("")...)
		}
		inService := names(c.member(1).Files(""))
		c.beginRotation()
		if left := c.rotate(); len(left) != 1 || left[0].Member != c.location(1).String() {
			t.Errorf("it left %v, want the member in service", left)
		}
		if got, want := names(former.Files("")), names(other.member(0).Files("")); !slices.Equal(got, want) {
			t.Errorf("the former member holds %q, want %q", got, want)
		}
		if got := names(c.member(1).Files("")); !slices.Equal(got, inService) {
			t.Errorf("the member in service holds %q, want %q", got, inService)
		}
	})
}

// An edit that gave way leaves its new member in no descriptor.
func TestARotationReachesASpareThatWasDisplaced(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		edit := c.spares(0)
		displaced, unused := edit.Replace[0], c.spares(1).Replace[1]
		c.Config.Spares = []pool.Location{displaced, unused}
		st.Must(t, c.At(unused).Create(t.Context()))
		var before [][]memory.File
		for position := range 6 {
			before = append(before, c.member(position).Files("/control/"))
		}
		editor := c.with()
		_, err := editor.Reconfigure(t.Context(), c.Config, edit)
		st.Must(t, err)
		_, err = repair.Run(t.Context(), editor.Store, repair.Options{})
		st.Must(t, err)
		editor.kill()
		// The members that heard of it are put back, and the spare is away while the others go on.
		for position, files := range before {
			c.member(position).Remove("/control/")
			c.member(position).Write(files...)
		}
		c.stopped.Store(displaced, true)
		c.setGrace(c.direct, 2*pool.DefaultGrace)
		c.setGrace(c.direct, 3*pool.DefaultGrace)

		old, _ := c.beginRotation()
		if left := c.rotate(); len(left) != 1 || left[0].Member != displaced.String() {
			t.Errorf("it left %v, want the spare that is away", left)
		}
		c.stopped.Delete(displaced)
		c.rotateAll()
		c.expectOpensNothing(old, c.At(displaced))
		if got := c.At(unused).Files(""); len(got) > 0 {
			t.Errorf("a spare that never served was given %q", names(got))
		}
	})
}

func TestARotationNamesAMemberWhoseBucketIsMissing(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		reveal := c.hide(3)
		old, _ := c.beginRotation()
		left := c.rotate()
		reveal()
		if files, total := c.openedOnEach(old); total > 0 && len(left) == 0 {
			t.Errorf("it named no member, and the old key opens %v files", files)
		}
	})
}

func TestAProcessStartsDuringARotation(t *testing.T) {
	readers := map[string]func(context.Context, pool.Config, store.Options) error{
		"open": func(ctx context.Context, config pool.Config, options store.Options) error {
			s, err := store.Open(ctx, config, options)
			if err != nil {
				return err
			}
			_, err = st.Read(ctx, s, "key")
			return errors.Join(err, s.Close(ctx))
		},
		"recover": func(ctx context.Context, config pool.Config, options store.Options) error {
			from := config.Slots()[0]
			backend, _ := config.Backend(from.Backend)
			_, err := membership.Recover(ctx, backend, from.Bucket, from.Prefix, config.Encryption, options)
			return err
		},
		"salvage": func(ctx context.Context, config pool.Config, options store.Options) error {
			var doubts []string
			away, err := store.Salvage(ctx, config, options, func(r store.Remains) error {
				doubts = append(doubts, r.Doubt)
				return nil
			}, func() {})
			if err == nil && (len(away) > 1 || !slices.Equal(doubts, []string{""})) {
				err = fmt.Errorf("it missed the members %v, and has the doubts %q", away, doubts)
			}
			return err
		},
	}
	for name, read := range readers {
		t.Run(name, func(t *testing.T) {
			pausedAtEveryRequest(t, func(t *testing.T, c *cluster, paused *suspension) {
				st.Put(t, c.direct, "key", oldData)
				c.beginRotation()
				injector := new(faulty.Injector)
				// One member's own failure must not hide why the others have no descriptor.
				injector.Set(first(c.on(faulty.Get, "control", []int{5}, failure), paused.rule))
				work := func() error { return read(t.Context(), c.Config, c.connected(store.Options{}, injector)) }
				if err := paused.during(t, work, c.rotateAll); err != nil {
					t.Error(err)
				}
			})
		})
	}
}

func TestARotationRemovesADescriptorThatACheckHasJustListed(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		gate := faulty.NewGate()
		checker := c.with(named(faulty.Get, "/epoch.", faulty.Fault{Before: gate.Hold}))
		c.setGrace(c.direct, 2*pool.DefaultGrace)
		finish := heldAt(t, gate, func() error {
			p := checker.Registers.Pool
			return p.Check(t.Context(), p.View().Members[0]).Err
		})
		c.beginRotation()
		c.rotateAll()
		st.Must(t, finish())
	})
}

// The edit was claimed on a write quorum that had not heard of the rotation, so it outranks that.
func TestARotationIsNotDoneWhileAnEditMayDisplaceIt(t *testing.T) {
	playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
		gate := faulty.NewGate()
		editor := c.with(c.failing(0), named(faulty.Put, "/epoch.", faulty.Fault{Before: gate.Hold}))
		old, fresh := c.beginRotation()
		cutShort := c.with(when(func(r faulty.Request) bool {
			return r.Op == faulty.Put && strings.Contains(r.Name, "/epoch.") && !c.among(r, 0)
		}, failure))
		_, err := cutShort.RotateKey(t.Context(), c.Config.Encryption)
		expectError(t, err, store.ErrUnavailable)
		cutShort.kill()
		time.Sleep(time.Minute)

		config := c.Config
		config.Grace = 2 * pool.DefaultGrace
		finish := heldAt(t, gate, func() error {
			_, err := editor.Reconfigure(t.Context(), config, membership.Edit{})
			return err
		})
		rotated := inBackground(func() error {
			_, err := c.with().RotateKey(t.Context(), c.Config.Encryption)
			return err
		})
		time.Sleep(time.Second / 2)
		t.Logf("the edit: %v", finish())
		st.Must(t, rotated())
		c.scrubAfter(time.Minute)
		c.expectRotated(old, fresh)
	})
}
