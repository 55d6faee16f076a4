package histories_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func (c *cluster) putForty() []string {
	keys := numbered("key-%02d", 40)
	for _, key := range keys {
		st.Put(c.t, c.direct, key, newData)
	}
	return keys
}

func (c *cluster) noRoomOn(positions ...int) faulty.Rule {
	return when(func(r faulty.Request) bool { return r.Op == faulty.Put && c.among(r, positions...) }, failure)
}

// refillNorthWithoutThePack leaves folded records that are complete, and their pack on ten members. noRoom keeps it so.
func (c *cluster) refillNorthWithoutThePack() (keys []string, noRoom faulty.Rule) {
	keys = c.putForty()
	c.packingCollect(pastGrace, store.Options{})
	c.expectCount(packShards, 14)
	c.wipe(north...)
	noRoom = when(func(r faulty.Request) bool {
		return r.Op == faulty.Put && c.among(r, north...) && strings.Contains(r.Name, packShards)
	}, failure)
	_, _ = repair.Run(c.t.Context(), c.with(noRoom).Store, repair.Options{}) // it fails at the pack
	c.expectCount(packShards, 10)
	for _, key := range keys {
		c.expectComplete(key)
	}
	return keys, noRoom
}

// replaceWestInTime runs every job for five days, and tries the edit after each.
func (c *cluster) replaceWestInTime() (err error) {
	for range 5 {
		time.Sleep(pastGrace)
		p := c.with()
		_, _ = repair.Run(c.t.Context(), p.Store, repair.Options{}) // the edit shows what they achieved
		report, _ := scrub.Collect(c.t.Context(), p.Store, scrub.Options{})
		edit := membership.Edit{Replace: map[int]pool.Location{}}
		for _, position := range west {
			edit.Replace[position] = pool.Location{Backend: "east", Bucket: fmt.Sprint("spare-", position)}
		}
		if _, err = p.Reconfigure(c.t.Context(), p.Config(), edit); err == nil {
			return nil
		}
		err = fmt.Errorf("%w; the collection leaves %v", err, report.Waiting)
	}
	return err
}

// The pack was never published, since north had no room for it. Every object is complete.
func TestAnUnpublishedPackHoldsUpNoReplacement(t *testing.T) {
	t.Parallel()
	for _, collected := range []bool{false, true} {
		t.Run(fmt.Sprint("collected=", collected), func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				keys := c.putForty()
				if time.Sleep(pastGrace); collected {
					report, err := scrub.Collect(t.Context(), c.with(c.noRoomOn(north...)).Store, scrub.Options{})
					c.expectPacksWaitForNorth(report, err)
					c.expectCount(packShards, 10)
				}
				c.stop(west...)
				c.expectAllRead(keys, repair.Report{})
				if err := c.replaceWestInTime(); err != nil {
					t.Fatalf("all objects can be read, yet a dead site cannot be replaced: %v", err)
				}
			})
		})
	}
}

// This is TestCompleteRecordsOutlastAnIncompletePack, with a site that is dead and not wiped.
func TestCompleteRecordsAreReadWhileTheirPackIsOutOfReach(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		keys, _ := c.refillNorthWithoutThePack()
		c.stop(west...)
		c.expectAllRead(keys, repair.Report{})
	})
}

// All 14 members took the deletion. West then has no room, and one member withholds the roots that west missed.
func TestOneMemberCannotBringBackADeletedPackedObject(t *testing.T) {
	t.Parallel()
	for _, full := range []bool{false, true} {
		t.Run(fmt.Sprint("full=", full), func(t *testing.T) {
			playEncrypted(t, locals3.ThreeSite(), func(t *testing.T, c *cluster) {
				objects := packedObjects{}
				for _, key := range numbered("key-%02d", 40) {
					objects[key] = newData
				}
				objects.mustEncode(t, c.direct)
				c.delete("key-20")
				c.expectCount(keyDir("records", "key-20"), 14)
				// The second collection comes while the former table is still there.
				for _, passed := range []time.Duration{pastGrace, 12 * time.Hour} {
					time.Sleep(passed)
					p := c.with(c.noRoomOn(west[:5*fn.Indicator(full)]...))
					_, _ = scrub.Collect(t.Context(), p.Store, scrub.Options{})
					_, _ = repair.Run(t.Context(), p.Store, repair.Options{PendingOnly: true}) // west refuses it too
				}
				c.member(0).Remove(raceRoot)
				_, err := st.Read(t.Context(), c.with(c.pinned(append([]int{0}, west...)...)).Store, "key-20")
				expectError(t, err, store.ErrNoKey)
			})
		})
	}
}

// The encoder changes the root every few hours, and members are refilled, replaced or slow.
func TestFoldedRecordsGoBesideABusyEncoder(t *testing.T) {
	t.Parallel()
	for _, event := range []string{"none", "refill", "replace", "slow", "flapping"} {
		t.Run(event, func(t *testing.T) {
			playOn(t, sixMembers, func(t *testing.T, c *cluster) {
				keys := c.putForty()
				var rules []faulty.Rule
				if event == "slow" {
					rules = append(rules, when(func(r faulty.Request) bool { return r.Op == faulty.Put && c.among(r, 5) },
						faulty.Fault{Before: func(ctx context.Context) error { return fn.Sleep(ctx, 5*time.Second) }}))
				}
				for round := range 4 {
					switch position := round % 6; event {
					case "refill":
						c.wipe(position)
					case "replace":
						p := c.with()
						spare := pool.Location{Backend: c.location(0).Backend, Bucket: fmt.Sprint("spare-", round)}
						_, err := p.Reconfigure(t.Context(), p.Config(), membership.Edit{Replace: map[int]pool.Location{position: spare}})
						st.Must(t, err)
						c.Config.Groups = p.Config().Groups
					}
					for run := range 5 {
						_, _ = repair.Run(t.Context(), c.with(rules...).Store, repair.Options{})
						p := c.start(packingSmall, rules...)
						if event == "flapping" {
							p.Set(c.failing(run))
						}
						packedObjects{fmt.Sprint("new-", round, run): oldData}.mustEncode(t, p.Store)
						time.Sleep(6 * time.Hour)
					}
					_, err := scrub.Collect(t.Context(), c.with(rules...).Store, scrub.Options{})
					st.Must(t, err)
				}
				c.direct = c.with().Store // it knows the new members
				c.expectCount(keyDir("records", keys[20]), 0)
				c.expectAllRead(keys, repair.Report{})
			})
		})
	}
}

// Clients change packed objects at some request of a collection, each with another member away.
func TestClientsChangePackedObjectsDuringCollections(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			virtually(t, func(t *testing.T) {
				c, upgrading := (*cluster)(nil), seed%2 == 0
				if upgrading {
					c = blank(t, sixMembers)
					c.Config.Format = 1
					c.initialised()
				} else {
					c = encrypted(t, sixMembers)
				}
				random, objects, tags := rand.New(rand.NewPCG(seed, 3)), packedSample(8, 9000), map[string]string{}
				objects.mustEncode(t, c.start(packingSmall).Store)
				if upgrading {
					c.Config.Format = 2
					p := c.without(random.IntN(6))
					_, err := p.Reconfigure(t.Context(), c.Config, membership.Edit{})
					st.Must(t, err)
				}
				for round := range 12 {
					time.Sleep(pastGrace)
					var requests atomic.Int64
					at, gate, collector := int64(random.IntN(150)), faulty.NewGate(), c.start(packingSmall)
					ballots, missing := []string{"/records/76", "/records/61", raceRoot, "none"}[random.IntN(4)], random.Perm(6)[:1+random.IntN(4)]
					collector.Set(first(when(func(r faulty.Request) bool {
						return r.Op == faulty.Put && strings.Contains(r.Name, ballots) && c.among(r, missing...)
					}, failure), when(func(r faulty.Request) bool {
						return (r.Op == faulty.Put || r.Op == faulty.Delete) && requests.Add(1) > at
					}, faulty.Fault{Before: gate.Hold})))
					ctx, cancel := context.WithCancel(t.Context())
					collected := inBackground(func() error { _, err := scrub.Collect(ctx, collector.Store, scrub.Options{}); return err })
					time.Sleep(100 * time.Millisecond)
					if !upgrading && random.IntN(4) == 0 {
						c.beginRotation()
						_, err := c.without(random.IntN(6)).RotateKey(t.Context(), c.Config.Encryption)
						st.Must(t, err)
					}
					for range 3 {
						key, p, tag := fmt.Sprintf("key-%05d", random.IntN(8)), c.without(random.IntN(6)), fmt.Sprint(random.Int())
						var err error
						old, exists := objects[key]
						op := random.IntN(5)
						switch {
						case !exists || op == 0 && len(old) > 0:
							objects[key], tags[key] = st.Bytes(byte(round), 1+random.IntN(9000)), ""
							err = swap(t.Context(), p.Store, key, old, objects[key])
						case op <= 1:
							err, tags[key] = p.SetTags(t.Context(), st.Bucket, key, map[string]string{"t": tag}), tag
						case op == 2:
							_, err = p.SetAttributes(t.Context(), st.Bucket, key, func(*store.Object) (store.Attributes, error) {
								return store.Attributes{Tags: map[string]string{"t": tag}}, nil
							})
							tags[key] = tag
						case op == 3:
							remove, batchErr := p.Deleter(t.Context(), st.Bucket, []string{key, "key-absent"})
							st.Must(t, batchErr)
							err = remove(t.Context(), key)
							delete(objects, key)
						default:
							err = p.DeleteIf(t.Context(), st.Bucket, key, func(*store.ObjectInfo) error { return nil })
							delete(objects, key)
						}
						if err = errors.Join(err, p.Flush(t.Context())); err != nil {
							t.Fatalf("round %d, operation %d on %s: %v", round, op, key, err)
						}
						p.kill()
					}
					if random.IntN(3) == 0 {
						cancel()
						collector.kill()
					}
					gate.Open()
					_ = collected() // it may have been overtaken
					cancel()
					time.Sleep(time.Hour)
					if report := c.repair(repair.Options{}); report.Lost > 0 {
						t.Fatalf("round %d has lost %d objects", round, report.Lost)
					}
					reader := c.without(random.Perm(6)[:2]...)
					objects.expect(t, reader.Store, 1)
					for _, key := range slices.Sorted(maps.Keys(objects)) {
						o, err := reader.Get(t.Context(), st.Bucket, key)
						if st.Must(t, err); o.Tags["t"] != tags[key] {
							t.Fatalf("round %d: %s has the tags %v, want %q", round, key, o.Tags, tags[key])
						}
					}
					reader.kill()
				}
				for key := range objects {
					c.delete(key)
				}
				for range 8 {
					c.packingCollect(pastGrace, packingSmall)
				}
				c.expectCount("/shards/", 0)
				c.expectCount(objectRecords, 0)
			})
		})
	}
}
