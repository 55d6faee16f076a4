package collect_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

// expectHalt has a collection fail, say why, and delete no data.
func (w *world) expectHalt(why string) {
	w.t.Helper()
	time.Sleep(pastGrace)
	report, err := w.try(w.t.Context(), collect.Options{}, func(r faulty.Request) faulty.Fault {
		if r.Op == faulty.Delete && !strings.HasPrefix(r.Name, format.ControlDir) {
			w.t.Errorf("%s is deleted", r.Name)
		}
		return faulty.Fault{}
	})
	upkeep, _ := w.view().Upkeep(w.t.Context())
	if !errors.Is(err, collect.ErrHalted) || !strings.Contains(report.Halted, why) || upkeep.Halted != report.Halted {
		w.t.Fatalf("the run ends with %v, its report says %q, and the log %q", err, report.Halted, upkeep.Halted)
	}
	w.expectWaiting(report, why)
}

func TestOneFileFromALostPastHaltsAllDeleting(t *testing.T) {
	for _, dir := range []string{"/blobs/", "/tables/", "/log/"} {
		for _, encrypted := range []bool{false, true} {
			playOn(t, locals3.ThreeSite(), encrypted, func(t *testing.T, w *world) {
				w.put(large, "garbage")
				w.delete("garbage")
				restore := w.snapshot()
				w.put(small, "lost-1", "lost-2")
				w.orphanTable()
				traces := w.Member(9).Files(dir)
				restore()
				clear(w.want)
				w.put(inline, "a", "b", "c")
				w.Member(9).Write(traces...)
				w.expectHalt(w.name(9))
				// The proof need not last.
				for _, f := range traces {
					w.Member(9).Remove(f.Name)
				}
				w.expectHalt("gone back in time")
				w.Member(9).Write(traces...)
				w.do(state.Command{Restore: &state.Restore{}})
				w.collectDaily(4, nil)
				if left := w.files("/blobs/"); len(left) > 0 {
					t.Errorf("once the loss is accepted, %q stay", left)
				}
				w.expectObjects()
			})
		}
	}
}

func TestAMadeUpNameHaltsNothing(t *testing.T) {
	for _, encrypted := range []bool{false, true} {
		playOn(t, locals3.ThreeSite(), encrypted, func(t *testing.T, w *world) {
			w.put(small, "garbage")
			shard := w.Member(0).Files("/blobs/")[0]
			_, size, _, _ := files.ParseBlob(shard.Name[strings.Index(shard.Name, files.BlobsDir):])
			table := w.Member(0).Files(w.orphanTable())[0]
			w.delete("garbage")
			root := format.DataDir(w.Descriptor.Pool, 0)
			for _, index := range []uint64{2, 1 << 40} {
				id := files.NewID(files.EntryID{Ballot: files.NewBallot(1, false), Index: index})
				w.Member(0).Write(
					memory.File{Name: root + id.BlobName(size, format.LayoutID{}), Data: shard.Data}, memory.File{Name: root + id.BlobName(1<<63-1, format.LayoutID{}), Data: shard.Data},
					memory.File{Name: root + id.TableName(), Data: table.Data})
			}
			// Nor does it help to list a file and then not serve it.
			w.collectDaily(1, failing(func(r faulty.Request) bool { return w.among(r, 0) && r.Is(faulty.Get, "blobs") }))
			if len(w.files(shard.Name)) > 0 {
				t.Error("the trash is not emptied")
			}
			w.collectDaily(3, nil)
			if left := w.files("/blobs/"); len(left) != 4 || len(w.files(table.Name)) > 0 {
				t.Errorf("%q stay, want the four that are not the pool's", left)
			}
		})
	}
}

func TestWritesDuringTheSearchProveNothing(t *testing.T) {
	for _, dir := range []string{"log", "tables", "blobs"} {
		play(t, func(t *testing.T, w *world) {
			w.put(small, "first")
			searching := false
			_, err := w.during(func(r faulty.Request) bool {
				if r.Is(faulty.Put, "log") && w.among(r, 0) {
					searching = true
				}
				return w.among(r, 0) && r.Is(faulty.List, dir) && searching
			}, func() { w.put(small, numbered("key", 20)...) })
			et.Must(t, err)
			w.expectObjects()
		})
	}
}

func TestOneDiscardedEntryProvesNothing(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.put(small, "a")
		w.client.Set(failing(func(r faulty.Request) bool { return r.Op == faulty.Put && !w.among(r, 0, 1) }))
		_ = w.client.Store.Delete(t.Context(), et.Bucket, "a") // it reaches two members
		w.restart()
		w.collectWith(w.away(0, 1))
		// They list it on different pages, and it is still one.
		for _, name := range numbered("0", 1000) {
			w.Member(1).Write(memory.File{Name: format.DataDir(w.Descriptor.Pool, 1) + files.LogDir + name})
		}
		w.collectDaily(3, nil)
		w.expectObjects()
	})
}

func TestASiteThatGoesBackToASnapshotCostsNothing(t *testing.T) {
	play(t, func(t *testing.T, w *world) {
		w.put(large, "kept", "deleted")
		restore := w.snapshot(north...)
		w.delete("deleted")
		w.put(small, numbered("later", 20)...)
		w.collectDaily(3, nil)
		restore()
		w.collectDaily(3, nil)
		w.expectObjects()
		time.Sleep(30 * day)
		w.collectDaily(2, nil)
		w.expectObjects()
		if held := w.Member(0).Files("/blobs/"); len(held) != 1 {
			t.Errorf("the site holds %d shards, want only the one that is still in use", len(held))
		}
	})
}

// dropRow commits a merge whose result lacks the first row with a prefix.
func (w *world) dropRow(prefix string) {
	ctx := w.t.Context()
	time.Sleep(time.Second)
	et.Must(w.t, w.client.Log.Compact(ctx, time.Now()))
	w.settle()
	v, err := w.client.Log.Committed(ctx)
	et.Must(w.t, err)
	var kept []rows.Row
	merge, dropped := new(state.Merge), false
	for cursor := w.client.Log.Rows(v.Checkpoint.Runs).Scan("", ""); ; {
		row, ok, err := cursor.Next(ctx)
		et.Must(w.t, err)
		if !ok {
			break
		}
		if dropped || !strings.HasPrefix(row.Key, prefix) {
			kept = append(kept, row)
		} else {
			dropped = true
		}
	}
	for _, run := range v.Checkpoint.Runs {
		merge.Inputs = append(merge.Inputs, run.ID())
	}
	merge.Runs, err = w.client.Log.TableWriter(v.At).Flush(ctx, rows.Snapshot{}.With(kept), 1)
	et.Must(w.t, err)
	w.do(state.Command{Merge: merge})
}

func TestAMergeThatDropsARowIsNoticedBeforeAnythingIsDeleted(t *testing.T) {
	for name, prefix := range map[string]string{"an object's": "o", "a blob's": "x"} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, w *world) {
				w.put(large, "a", "garbage")
				w.delete("garbage")
				w.dropRow(prefix)
				w.expectHalt("do not add up")
			})
		})
	}
}
