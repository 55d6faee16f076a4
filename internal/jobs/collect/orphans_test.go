package collect_test

import (
	"errors"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

// orphanTable writes the tables of a flush that is never committed, and returns the name of one.
func (w *world) orphanTable() string {
	v, err := w.client.Log.Committed(w.t.Context())
	et.Must(w.t, err)
	runs, err := w.client.Log.TableWriter(v.At).Flush(w.t.Context(), v.Rows, 1)
	et.Must(w.t, err)
	return runs[0].ID().TableName()
}

func TestOrphansGoOnceTheFloorHasPassedThem(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.put(large, "kept")
		w.orphan(large)
		table := w.orphanTable()
		w.collect()
		w.collectDaily(1, nil)
		w.expectBlobs(2)
		w.collectDaily(1, nil)
		w.expectBlobs(1)
		if left := w.files(table); len(left) > 0 {
			t.Errorf("%q stay", left)
		}
		w.expectObjects()
	})
}

func TestOrphansWaitForEveryMemberToAgree(t *testing.T) {
	for deed, trouble := range map[string]func(*world) faulty.Rule{
		"to answer or be replaced": func(w *world) faulty.Rule { return w.away(2) },
		"to agree": func(w *world) faulty.Rule {
			return failing(func(r faulty.Request) bool { return w.among(r, 2) && r.Is(faulty.Put, "log") })
		},
		"to be refilled": func(w *world) faulty.Rule {
			w.Member(2).Remove("/control/witness")
			return nil
		},
	} {
		t.Run(deed, func(t *testing.T) {
			play(t, func(t *testing.T, w *world) {
				w.orphan(large)
				marks := w.Member(2).Files("/control/witness")
				w.expectWaiting(w.collectDaily(4, trouble(w)), w.name(2)+" "+deed)
				w.expectBlobs(1)
				w.Member(2).Write(marks...)
				w.collectDaily(2, nil)
				w.expectBlobs(0)
			})
		})
	}
}

func TestOrphansAreFoundAmongPagesThatDifferFromMemberToMember(t *testing.T) {
	playOn(t, fewMembers, false, func(t *testing.T, w *world) {
		w.options.Log = log.Options{}
		w.restart()
		w.putMany(numbered("key", 1100), true)
		for i := range 1500 {
			id, position := files.NewID(w.client.Log.Last().At), i%2
			w.Member(position).Write(memory.File{Name: format.DataDir(w.Descriptor.Pool, position) + id.BlobName(1, format.LayoutID{})})
		}
		w.collectDaily(3, nil)
		w.expectBlobs(1100)
	})
}

func TestAShardThatLandsLateIsFoundWithinAMonth(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.put(large, "a")
		late := w.Member(5).Files("/blobs/")
		w.delete("a")
		w.collectDaily(3, nil)
		w.Member(5).Write(late...)
		time.Sleep(29 * day)
		w.collectDaily(2, nil)
		w.expectBlobs(0)
	})
}

func TestTheSecondPutOfASharedPackFailsOrKeepsItsBytes(t *testing.T) {
	for days := range 5 {
		play(t, func(t *testing.T, w *world) {
			v, err := w.client.Log.Committed(t.Context())
			et.Must(t, err)
			var both []blobs.Small
			for _, key := range []string{"first", "second"} {
				both = append(both, blobs.Small{Key: state.Key{Bucket: et.Bucket, Name: key}, Object: &state.Object{Size: small}, Data: w.bytes(small)})
			}
			pack, extents, err := w.client.Blobs.WritePack(t.Context(), v, both)
			et.Must(t, err)
			defer pack.End(false)
			commit := func(i int) error {
				put := &state.PutObject{Key: both[i].Key, Object: state.Object{Size: small, Extent: &extents[i]}, New: []state.NewBlob{pack.NewBlob}}
				_, err := w.client.Log.Do(t.Context(), state.Command{PutObject: put})
				return err
			}
			et.Must(t, commit(0))
			w.delete("first")
			w.collectDaily(days, nil)
			if err := commit(1); !errors.Is(err, state.Gone) {
				t.Errorf("after %d days the second PUT gives %v", days, err)
			}
		})
	}
}

func TestAnOlderFormatsRecordsAndUnusedShardsGo(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		dir := "6f6200/6b6579/0/"
		used, unused := dir+format.Hex64(1)+".0", dir+format.Hex64(2)+".0"
		record := format.RecordsDir + dir + "ffffffffffffffffffffffffffffffffffffffffffffffff.d.0.0..0"
		for position := range w.n() {
			for _, name := range []string{format.ShardsDir + used, format.ShardsDir + unused, record, format.SharesDir + "plan.1"} {
				w.Member(position).Write(memory.File{Name: format.DataDir(w.Descriptor.Pool, position) + name, Data: []byte("old")})
			}
		}
		ref := state.BlobRef{ID: files.ImportedIDOf(used), Size: large, Imported: used}
		w.do(state.Command{PutObject: &state.PutObject{
			Key: state.Key{Bucket: et.Bucket, Name: "old"}, Object: state.Object{Size: large, Extent: &state.Extent{Blob: ref, Length: large}},
			New: []state.NewBlob{{BlobRef: ref, Payload: large}},
		}})
		w.collectDaily(3, nil)
		if len(w.files(record)) != w.n() {
			t.Fatal("records are deleted that are not in the trash")
		}
		w.do(state.Command{Discard: &state.Discard{OldRecords: true}})
		w.collectDaily(2, nil)
		if len(w.files(used)) != w.n() || len(w.files(unused))+len(w.files(record))+len(w.files("plan.1")) > 0 {
			t.Errorf("member 0 is left with %v", w.Member(0).Files("old"))
		}
		w.delete("old")
		w.collectDaily(1, nil)
		if left := w.files("/shards/"); len(left) > 0 {
			t.Errorf("%q stay", left)
		}
	})
}
