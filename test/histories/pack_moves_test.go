package histories_test

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func (c *cluster) expectAllRead(keys []string, repaired repair.Report) {
	c.t.Helper()
	p, failed := c.with(), 0
	for _, key := range keys {
		if _, err := st.Read(c.t.Context(), p.Store, key); err != nil {
			failed++
		}
	}
	if failed > 0 {
		c.t.Fatalf("with five members lost, %d of %d complete objects cannot be read, and repair counts %d lost", failed, len(keys), repaired.Lost)
	}
}

func (c *cluster) expectPacksWaitForNorth(report scrub.Report, err error) {
	c.t.Helper()
	if st.Must(c.t, err); report.PackedObjects+report.RewrittenPacks > 0 || !slices.ContainsFunc(report.Waiting, func(w format.Waiting) bool {
		return strings.Contains(w.Reason, "packs are left") && strings.Contains(w.Reason, "north/north-0")
	}) {
		c.t.Errorf("the collection packs %d objects, rewrites %d packs and leaves %v", report.PackedObjects, report.RewrittenPacks, report.Waiting)
	}
}

// Nobody writes these objects during the outage. They were complete, and must survive d-1 losses.
func TestARewriteDuringAnOutageKeepsCompleteObjectsComplete(t *testing.T) {
	t.Parallel()
	for _, collections := range []int{0, 1, 2} {
		t.Run(fmt.Sprint("collections=", collections), func(t *testing.T) {
			playEncrypted(t, locals3.ThreeSite(), func(t *testing.T, c *cluster) {
				objects := packedObjects{}
				for i, key := range numbered("key-%02d", 40) {
					objects[key] = st.Bytes(byte(i), 1000)
				}
				objects.mustEncode(t, c.direct)
				c.expectCount(packShards, 14)
				for _, key := range numbered("key-%02d", 12) {
					c.delete(key)
					delete(objects, key)
				}
				c.stop(north...)
				for range collections {
					time.Sleep(pastGrace)
					report, err := scrub.Collect(t.Context(), c.with().Store, scrub.Options{})
					c.expectPacksWaitForNorth(report, err)
				}
				// West is lost before a catch-up has run.
				c.resume(north...)
				c.wipe(west...)
				p := c.with()
				report, _ := repair.Run(t.Context(), p.Store, repair.Options{}) // the read shows what it achieved
				c.expectAllRead(slices.Sorted(maps.Keys(objects)), report)
			})
		})
	}
}

// All members answer, and north is full. A record's own 14 shards must not go for a pack that has 10.
func TestAFoldWhileASiteIsFullKeepsCompleteObjectsComplete(t *testing.T) {
	t.Parallel()
	for _, collections := range []int{0, 1, 2} {
		t.Run(fmt.Sprint("collections=", collections), func(t *testing.T) {
			playEncrypted(t, locals3.ThreeSite(), func(t *testing.T, c *cluster) {
				c.putForty()
				c.expectComplete("key-20")
				full := c.noRoomOn(north...)
				for range collections {
					time.Sleep(pastGrace)
					p := c.with(full)
					report, err := scrub.Collect(t.Context(), p.Store, scrub.Options{})
					c.expectPacksWaitForNorth(report, err)
					_, _ = repair.Run(t.Context(), p.Store, repair.Options{PendingOnly: true}) // north refuses it too
				}
				c.wipe(west...)
				p := c.with()
				report, _ := repair.Run(t.Context(), p.Store, repair.Options{}) // the read shows what it achieved
				c.expectAllRead(numbered("key-%02d", 40), report)
			})
		})
	}
}

// The writer leaves a slow member behind, which must not keep small objects loose for good.
func TestACollectionCompletesThePackThatASlowMemberMissed(t *testing.T) {
	play(t, func(t *testing.T, c *cluster) {
		c.putForty()
		time.Sleep(pastGrace)
		var first atomic.Bool
		p := c.with(when(func(r faulty.Request) bool {
			return r.Op == faulty.Put && c.among(r, 13) && strings.Contains(r.Name, packShards) && first.CompareAndSwap(false, true)
		}, faulty.Fault{Before: faulty.NewGate().Hold}))
		report, err := scrub.Collect(t.Context(), p.Store, scrub.Options{})
		if st.Must(t, err); report.PackedObjects != 40 || !first.Load() {
			t.Fatalf("the collection packs %d objects, and leaves %v", report.PackedObjects, report.Waiting)
		}
		c.expectCount(packShards, 14)
	})
}

// A rotation and a replacement come at some request of a collection, which then goes on or dies.
func TestPacksOutlastRotationsAndReplacementsDuringCollections(t *testing.T) {
	t.Parallel()
	for seed := range uint64(5) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			playEncrypted(t, sixMembers, func(t *testing.T, c *cluster) {
				random, objects := rand.New(rand.NewPCG(seed, 1)), packedSample(12, 6000)
				objects.mustEncode(t, c.start(packingSmall).Store)
				interrupted := 0
				for round := range 8 {
					for range 4 {
						key := fmt.Sprintf("key-%05d", random.IntN(14))
						if random.IntN(3) == 0 {
							c.delete(key)
							delete(objects, key)
						} else {
							objects[key] = st.Bytes(byte(random.IntN(256)), 1+random.IntN(7000))
							st.Put(t, c.direct, key, objects[key])
						}
					}
					time.Sleep(pastGrace)
					var requests atomic.Int64
					at, gate, collector := int64(random.IntN(250)), faulty.NewGate(), c.start(packingSmall)
					collector.Set(when(func(r faulty.Request) bool {
						return (r.Op == faulty.Put || r.Op == faulty.Delete) && requests.Add(1) > at
					}, faulty.Fault{Before: gate.Hold}))
					ctx, cancel := context.WithCancel(t.Context())
					collected := inBackground(func() error { _, err := scrub.Collect(ctx, collector.Store, scrub.Options{}); return err })
					if time.Sleep(100 * time.Millisecond); gate.Arrived() > 0 {
						interrupted++
					}
					if random.IntN(2) == 0 {
						c.beginRotation()
						c.rotate()
					}
					if position := random.IntN(12); position < 6 {
						p := c.with()
						former := p.Config().Slots()[position].Location
						spare := pool.Location{Backend: former.Backend, Bucket: fmt.Sprint("spare-", round)}
						_, err := p.Reconfigure(t.Context(), p.Config(), membership.Edit{Replace: map[int]pool.Location{position: spare}})
						st.Must(t, err)
						if random.IntN(2) == 0 {
							_, _ = repair.Run(t.Context(), p.Store, repair.Options{}) // the next must succeed
						}
						c.At(former).Remove("")
						c.Config.Groups = p.Config().Groups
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
					objects.expect(t, c.direct, 1)
					away := c.direct.Config().Slots()
					random.Shuffle(len(away), func(i, j int) { away[i], away[j] = away[j], away[i] })
					reader := c.with(when(func(r faulty.Request) bool { return r.Member == away[0].Location || r.Member == away[1].Location }, failure))
					for _, key := range slices.Sorted(maps.Keys(objects)) {
						st.Expect(t, reader.Store, key, objects[key])
					}
				}
				t.Log(interrupted, "collections were interrupted")
			})
		})
	}
}

// A refill has made the records complete again, but had no room for their pack.
func TestCompleteRecordsOutlastAnIncompletePack(t *testing.T) {
	t.Parallel()
	for _, collected := range []bool{false, true} {
		t.Run(fmt.Sprint("collected=", collected), func(t *testing.T) {
			play(t, func(t *testing.T, c *cluster) {
				keys, noRoom := c.refillNorthWithoutThePack()
				if time.Sleep(pastGrace); collected {
					report, err := scrub.Collect(t.Context(), c.with(noRoom).Store, scrub.Options{})
					t.Logf("the collection removes %d shards: %v", report.CollectedShards, err)
				}
				c.wipe(west...)
				var report repair.Report
				for range 3 {
					report, _ = repair.Run(t.Context(), c.with().Store, repair.Options{}) // the read shows what they achieved
					time.Sleep(pastGrace)
					_, _ = scrub.Collect(t.Context(), c.with().Store, scrub.Options{})
				}
				c.expectAllRead(keys, report)
			})
		})
	}
}

// The objects were complete, and nobody has written them since. One member then withholds the root.
func TestOneMemberCannotHideFoldedObjects(t *testing.T) {
	t.Parallel()
	for _, folded := range []bool{false, true} {
		t.Run(fmt.Sprint("folded=", folded), func(t *testing.T) {
			playEncrypted(t, locals3.ThreeSite(), func(t *testing.T, c *cluster) {
				c.putForty()
				c.expectComplete("key-20")
				missed := when(func(r faulty.Request) bool {
					return r.Op == faulty.Put && c.among(r, west...) && strings.Contains(r.Name, raceRoot)
				}, failure)
				for range 2 * fn.Indicator(folded) {
					time.Sleep(pastGrace)
					p := c.with(missed)
					_, err := scrub.Collect(t.Context(), p.Store, scrub.Options{})
					st.Must(t, err)
					_, _ = repair.Run(t.Context(), p.Store, repair.Options{PendingOnly: true}) // west refuses it too
				}
				c.member(0).Remove(raceRoot)
				c.member(0).Remove(keyDir("records", "key-20"))
				st.Expect(t, c.with(c.pinned(append([]int{0}, west...)...)).Store, "key-20", newData)
			})
		})
	}
}

func TestTablesOnAWriteQuorumSurviveSixLosses(t *testing.T) {
	t.Parallel()
	for _, loss := range []string{"stopped", "wiped", "restored", "altered"} {
		t.Run(loss, func(t *testing.T) {
			playEncrypted(t, locals3.ThreeSite(), func(t *testing.T, c *cluster) {
				objects := packedSample(40, 2000)
				objects.mustEncode(t, c.direct)
				restores := fn.Map(six, c.backUp)
				for _, key := range numbered("key-%05d", 12) {
					c.delete(key)
					delete(objects, key)
				}
				c.stop(west...)
				for range 4 {
					time.Sleep(pastGrace)
					_, _ = scrub.Collect(t.Context(), c.with().Store, scrub.Options{}) // the reads show what it did
				}
				c.resume(west...)
				for i, position := range six {
					switch loss {
					case "stopped":
						c.stop(position)
					case "wiped":
						c.wipe(position)
					case "restored":
						restores[i]()
					case "altered":
						for _, f := range c.member(position).Files("/pool-") {
							if len(f.Data) > 0 {
								f.Data = slices.Clone(f.Data)
								f.Data[0] ^= 1
								c.member(position).Write(f)
							}
						}
					}
				}
				objects.expect(t, c.with().Store, 1)
				for range 3 {
					_, _ = repair.Run(t.Context(), c.with().Store, repair.Options{})
					time.Sleep(pastGrace)
					_, _ = scrub.Run(t.Context(), c.with().Store, scrub.Options{})
					objects.expect(t, c.with().Store, 1)
				}
			})
		})
	}
}
