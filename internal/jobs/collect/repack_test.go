package collect_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
)

func isNewShard(r faulty.Request) bool { return r.Is(faulty.Put, "blobs") }

func (w *world) extent(key string) state.Extent {
	row, err := w.view().Object(w.t.Context(), state.Key{Bucket: et.Bucket, Name: key})
	et.Must(w.t, err)
	return *row.Extent
}

// spoil damages the first block of every shard of a blob.
func (w *world) spoil(blob state.BlobRef) {
	for position := range w.n() {
		f := w.Member(position).Files(blob.Path())[0]
		f.Data = bytes.Clone(f.Data)
		f.Data[0] ^= 1
		w.Member(position).Write(f)
	}
}

func TestSmallObjectsAreFoldedOnceTheyHaveSettled(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.put(small, numbered("small", 20)...)
		w.put(large, "large")
		w.collectDaily(1, nil)
		w.put(inline, numbered("inline", 20)...)
		if w.collect(); w.totals().Packed != 0 {
			t.Fatal("too few objects, or young ones, are folded")
		}
		time.Sleep(pastGrace)
		w.put(small, "young")
		w.put(inline, "young-inline")
		if report := w.collect(); report.PackedObjects != 40 || w.totals().Packed != 40 {
			t.Fatalf("%d objects are folded, want 40", report.PackedObjects)
		}
		w.collectDaily(1, nil)
		w.expectBlobs(3)
		w.expectObjects()
	})
}

func TestAPackIsRewrittenOnceAQuarterIsDead(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		keys := numbered("key", 40)
		w.pack(small, keys...)
		w.delete(keys[:9]...)
		if report := w.collectDaily(2, nil); report.RewrittenPacks != 0 || w.totals().DeadBytes != 9*small {
			t.Fatal("a pack is rewritten for a few dead bytes")
		}
		w.delete(keys[20])
		w.copy(keys[30], "copy")
		w.delete(keys[21])
		var reads atomic.Int64
		report := w.collectWith(failing(func(r faulty.Request) bool { return r.Is(faulty.Get, "blobs") && reads.Add(1) < 0 }))
		if report.RewrittenPacks != 1 || report.PackedObjects != 0 || reads.Load() > 7 || w.totals().DeadBytes != 0 {
			t.Fatalf("with %d reads the report is %+v", reads.Load(), report)
		}
		if w.extent("copy") != w.extent(keys[30]) {
			t.Error("a copy no longer shares its bytes")
		}
		w.collectDaily(1, nil)
		w.expectBlobs(1)
		w.expectObjects()
	})
}

func TestAFoldFillsOnePackAfterAnother(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.options.Blobs.PackSize = 16 * small
		w.put(small, numbered("key", 40)...)
		w.collectDaily(2, nil)
		w.expectBlobs(3)
		if report := w.collectDaily(1, nil); report.RewrittenPacks > 0 {
			t.Error("packs that were just filled are rewritten")
		}
		w.expectObjects()
	})
}

func TestSmallPacksAreMergedButNotAgainAndAgain(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.pack(small, numbered("first", 40)...)
		first := w.extent("first-0000")
		var rewritten int64
		for i := range 12 {
			w.pack(small, fmt.Sprint("trickle-", i))
			rewritten += w.collectDaily(1, nil).RewrittenPacks
		}
		if w.extent("first-0000") != first || rewritten == 0 || rewritten > 16 || w.totals().Blobs > 5 {
			t.Errorf("%d packs were rewritten, and %d are left", rewritten, w.totals().Blobs)
		}
		w.expectObjects()
	})
}

func TestWhatCanBeReadLeavesALostPack(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		keys := numbered("key", 8)
		w.pack(200_000, keys...)
		pack := w.extent(keys[0]).Blob
		w.spoil(pack)
		w.do(state.Command{Assess: &state.Assess{ID: pack.ID, Lost: new(true)}})
		w.expectWaiting(w.collect(), "cannot be read")
		stayed := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return w.extent(key).Blob != pack })
		if !slices.Equal(stayed, keys[:7]) {
			t.Fatalf("%q stay in the pack, want those with bytes in its first stripe", stayed)
		}
		w.delete(stayed...)
		w.collectDaily(1, nil)
		w.expectBlobs(1)
		w.expectObjects()
	})
}

func TestAnObjectThatDoesNotHaveItsETagIsNotMoved(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.put(small, numbered("key", 33)...)
		extent := w.extent("key-0000")
		w.do(state.Command{PutObject: &state.PutObject{
			Key: state.Key{Bucket: et.Bucket, Name: "key-0000"}, Object: state.Object{Size: small, ETag: strings.Repeat("0", 32), Extent: &extent},
		}})
		if report := w.collectDaily(1, nil); report.PackedObjects != 32 || w.extent("key-0000") != extent {
			t.Errorf("%d objects are moved, want all but one", report.PackedObjects)
		}
	})
}

func TestARepackRacesAnOverwriteACopyAndAReader(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		keys := numbered("key", 8)
		w.pack(small, keys...)
		w.copy(keys[6], "early-1")
		w.copy(keys[6], "early-2")
		w.delete(keys[:4]...)
		w.put(inline, "other")
		time.Sleep(15 * day)
		reader, err := w.client.Store.Get(t.Context(), et.Bucket, keys[7])
		et.Must(t, err)
		overwritten := w.want[keys[4]]
		_, err = w.during(isNewShard, func() {
			w.put(inline, keys[4])
			w.copy(keys[5], "late")
		})
		et.Must(t, err)
		w.expectObjects()
		w.collect()
		if got, err := readAll(t.Context(), reader); !bytes.Equal(got, w.want[keys[7]]) {
			t.Errorf("a reader of the former pack fails: %v", err)
		}
		time.Sleep(22 * day)
		w.collectDaily(2, nil)
		w.expectObjects()
		w.expectNowhere(overwritten[:32])
	})
}

func TestObjectsMoveOnlyToAPackThatEveryMemberTakes(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.put(small, numbered("key", 40)...)
		w.expectWaiting(w.collectDaily(1, w.away(13)), w.name(13)+" to answer")
		w.expectBlobs(40)
		full := failing(func(r faulty.Request) bool { return r.Op == faulty.Put && w.among(r, 13) })
		w.expectWaiting(w.collectWith(full), w.name(13))
		if w.totals().Packed != 0 {
			t.Error("objects have moved")
		}
		w.expectObjects()
	})
}

func TestAMemberThatAPackHasFilledLosesTheFoldedBlobs(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.put(small, numbered("key", 40)...)
		full := failing(func(r faulty.Request) bool {
			return r.Op == faulty.Put && w.among(r, north...) && len(w.At(r.Member).Files("/blobs/")) > 40
		})
		if report := w.collectDaily(1, full); report.PackedObjects != 40 {
			t.Fatalf("the collection packs %d objects", report.PackedObjects)
		}
		w.collectDaily(1, full)
		w.expectBlobs(1)
		w.expectObjects()
	})
}

// Its former blob is in the trash, and no row leads there. So all that can serve is the reader that had begun, and the pack's other shards.
func TestAFoldedObjectServesWhenItsPackFailsInMidObject(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.put(20_000, numbered("key", 40)...)
		time.Sleep(pastGrace)
		reader, err := w.client.Store.Get(t.Context(), et.Bucket, "key-0022")
		et.Must(t, err)
		w.collect()
		pack := w.extent("key-0022").Blob
		for _, position := range []int{0, 1, 2, 5, 6, 10} {
			f := w.Member(position).Files(pack.Path())[0]
			f.Data = bytes.Clone(f.Data)
			f.Data[len(f.Data)-1] ^= 1
			w.Member(position).Write(f)
		}
		w.expectObjects()
		w.spoil(pack)
		if got, err := readAll(t.Context(), reader); !bytes.Equal(got, w.want["key-0022"]) {
			t.Errorf("a reader from before the fold fails: %v", err)
		}
	})
}

// traces returns the files that have some bytes.
func (w *world) traces(secret []byte) (names []string) {
	for position := range w.n() {
		for _, f := range w.Member(position).Files("") {
			if bytes.Contains(f.Data, secret) {
				names = append(names, f.Name)
			}
		}
	}
	return names
}

func (w *world) expectNowhere(secret []byte) {
	w.t.Helper()
	if names := w.traces(secret); len(names) > 0 {
		w.t.Errorf("%q is still in %q", secret, names[0])
	}
}

func TestNoByteOrNameOfADeletedObjectOutlastsPurgeWithin(t *testing.T) {
	// This is the least that the manual allows for daily collections.
	const within = 2 * (day + 4*day)
	for _, busy := range []bool{false, true} {
		play(t, func(t *testing.T, w *world) {
			// With a row to a table every key is the first or last of one, and so is in checkpoints too.
			w.options.Log.TableSize = 1
			w.restart()
			w.pack(small, append(numbered("key", 8), "packed-secret")...)
			w.put(inline, "inline-secret")
			w.put(large, "large-secret")
			et.Must(t, w.client.Store.SetTags(t.Context(), et.Bucket, "large-secret", map[string]string{"tag": "secret"}))
			_, err := w.client.Store.Put(t.Context(), et.Bucket, "empty-secret", bytes.NewReader(nil), 0, store.PutOptions{})
			et.Must(t, err)
			w.put(small, "renamed-secret")
			w.copy("renamed-secret", "renamed")
			w.put(inline, numbered("more", 16)...)
			secrets := [][]byte{[]byte("secret"), w.want["packed-secret"][:16], w.want["inline-secret"][:16], w.want["large-secret"][:16]}
			if slices.ContainsFunc(secrets, func(secret []byte) bool { return len(w.traces(secret)) == 0 }) {
				t.Fatal("the test cannot see what it looks for")
			}
			w.delete("packed-secret", "inline-secret", "large-secret", "empty-secret", "renamed-secret")
			for end := time.Now().Add(within - pastGrace); time.Now().Before(end); {
				time.Sleep(pastGrace)
				if busy {
					w.put(inline, numbered("more", 6)...)
				}
				_, err := w.try(t.Context(), collect.Options{PurgeWithin: within, History: day}, nil)
				et.Must(t, err)
			}
			for _, secret := range secrets {
				w.expectNowhere(secret)
			}
			w.expectObjects()
		})
	}
}

func TestLargeObjectsAreNotMovedForEachNeighbourThatIsDeleted(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		keys := numbered("key", 12)
		w.pack(large, keys...)
		moves, last := 0, keys[len(keys)-1]
		for _, key := range keys[6:11] {
			before := w.extent(last)
			w.delete(key)
			time.Sleep(30 * 24 * time.Hour)
			w.collectDaily(2, nil)
			if w.extent(last) != before {
				moves++
			}
			if dead := w.totals().DeadBytes; dead != 0 {
				t.Fatalf("%d bytes are dead after a month", dead)
			}
		}
		if moves == 0 || moves > 2 {
			t.Errorf("an object has moved %d times", moves)
		}
		w.expectObjects()
	})
}

func TestAPackStaysWhileAnyPackThatItWasMovedIntoIsLost(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.pack(small, "first", "last")
		source := w.extent("first").Blob
		for _, name := range []string{"first", "last"} {
			k := state.Key{Bucket: et.Bucket, Name: name}
			row := fn.Must(w.view().Object(t.Context(), k))
			et.Must(t, w.client.Blobs.Move(t.Context(), []blobs.Small{{Key: k, Object: row, Data: w.want[name]}}))
			w.settle()
		}
		lost := w.extent("first").Blob
		for position := range w.n() {
			w.Member(position).Remove(lost.Path())
		}
		w.do(state.Command{Assess: &state.Assess{ID: lost.ID, Lost: new(true)}})
		w.collectDaily(2, nil)
		if got := len(w.files(source.Path())); got != w.n() {
			t.Fatalf("%d shards are left of the lost object's former pack", got)
		}
		w.delete("first")
		w.collectDaily(2, nil)
		w.expectBlobs(1)
		w.expectObjects()
	})
}
