package remains_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/engine/table"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	et "github.com/lrcpool/lrcpool/internal/testkit/enginetest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// A scene is a pool of format 3 with objects of every shape.
type scene struct {
	*et.Pool
	t       *testing.T
	writer  *et.Process
	objects map[string][]byte
	// loss is the time of an object that is lost.
	loss int64
}

func play(t *testing.T, test func(*testing.T, *scene)) {
	et.Play(t, sixMembers, false, func(t *testing.T, p *et.Pool) {
		s := &scene{Pool: p, t: t, writer: p.Start(engine.Options{Blobs: blobs.Options{BlobSize: 1}}), objects: map[string][]byte{}}
		s.put("inline", 10)
		s.put("sharded", 5000)
		s.put("several blobs", int(s.writer.Blobs.MaxPayload())+1)
		upload := fn.Must(s.writer.Store.CreateUpload(t.Context(), et.Bucket, "parts", store.Attributes{}))
		for number := 1; number <= 2; number++ {
			data := st.Bytes(byte(number), 100)
			fn.Must(s.writer.Store.PutPart(t.Context(), et.Bucket, "parts", upload.ID, number, bytes.NewReader(data), 100, store.PutOptions{}))
			s.objects["parts"] = append(s.objects["parts"], data...)
		}
		fn.Must(s.writer.Store.CompleteUpload(t.Context(), et.Bucket, "parts", upload.ID, []int{1, 2}, nil, nil))
		et.Must(t, s.writer.Flush(t.Context()))
		test(t, s)
	})
}

func (s *scene) put(key string, size int) {
	time.Sleep(time.Second)
	s.objects[key] = st.Bytes(byte(size), size)
	_, err := s.writer.Store.Put(s.t.Context(), et.Bucket, key, bytes.NewReader(s.objects[key]), int64(size), store.PutOptions{})
	et.Must(s.t, errors.Join(err, s.writer.Flush(s.t.Context())))
}

// compact moves the tail into tables, and returns the name of the newest that has objects.
func (s *scene) compact() string {
	time.Sleep(time.Second)
	s.put("last", 1)
	et.Must(s.t, errors.Join(s.writer.Log.Compact(s.t.Context(), time.Now()), s.writer.Flush(s.t.Context())))
	tables := fn.Filter(state.Tables(s.writer.Log.Last().Checkpoint.Runs), func(info table.Info) bool { return state.HasObjects(info.First, info.Last) })
	return tables[0].ID.TableName()
}

func (s *scene) remove(part string) {
	for position := range 6 {
		s.Member(position).Remove(part)
	}
}

// removeTrash deletes the entries and tables that the newest state does not need, as a collection would.
func (s *scene) removeTrash() {
	for trash, err := range s.writer.Log.Last().Trash().All(s.t.Context()) {
		et.Must(s.t, err)
		for _, id := range trash.Tables {
			s.remove(id.TableName())
		}
		if trash.Entries != nil {
			for index := range trash.Entries.Index + 1 {
				s.remove(files.EntryID{Ballot: trash.Entries.Ballot, Index: index}.Name(s.writer.Pool.Keyring))
			}
		}
		if trash.Blob != nil && trash.Time != s.loss {
			s.remove(trash.Blob.Path())
		}
	}
}

func (s *scene) salvage(first func()) haul {
	var options admin.Options
	options.Members.Wrap = s.Wrap
	return salvage(s.t, s.Config, options, first)
}

func TestALogIsSalvagedWithNoQuorumAndNoMarks(t *testing.T) {
	play(t, func(t *testing.T, s *scene) {
		s.compact()
		et.Must(t, errors.Join(s.writer.Store.Delete(t.Context(), et.Bucket, "sharded"), s.writer.Flush(t.Context())))
		delete(s.objects, "sharded")
		s.salvage(nil).expect(t, s.objects, 0, 0)

		s.remove(format.ControlDir)
		s.Member(0).Vanish()
		s.Member(3).Vanish()
		s.salvage(nil).expect(t, s.objects, len(s.objects), 0)
	})
}

func TestAVersionThatCannotBeDecodedGivesWayToItsPredecessorButNotAcrossADeletion(t *testing.T) {
	play(t, func(t *testing.T, s *scene) {
		before := s.objects["sharded"]
		et.Must(t, s.writer.Store.Delete(t.Context(), et.Bucket, "inline"))
		for _, key := range []string{"sharded", "inline"} {
			s.put(key, 6000)
			s.remove(fn.Must(s.writer.Log.Last().Object(t.Context(), state.Key{Bucket: et.Bucket, Name: key})).Extent.Blob.Path())
		}
		s.objects["sharded"] = before
		delete(s.objects, "inline")
		h := s.salvage(nil)
		h.expect(t, s.objects, 0, 1)
		if !slices.Equal(h.older, []string{"sharded"}) {
			t.Errorf("the older versions are %q", h.older)
		}
	})
}

func TestALostObjectsPredecessorIsFoundInTheTrashOnceNoStateHasIt(t *testing.T) {
	play(t, func(t *testing.T, s *scene) {
		before := s.objects["sharded"]
		s.put("sharded", 6000)
		lost := fn.Must(s.writer.Log.Last().Object(t.Context(), state.Key{Bucket: et.Bucket, Name: "sharded"}))
		s.remove(lost.Extent.Blob.Path())
		s.objects["sharded"], s.loss = before, lost.Modified
		s.compact()
		s.removeTrash()
		h := s.salvage(nil)
		h.expect(t, s.objects, 0, 0)
		if !slices.Equal(h.older, []string{"sharded"}) {
			t.Errorf("the older versions are %q", h.older)
		}
	})
}

func TestAnObjectOfALostPackIsFoundInThePackThatItWasMovedFrom(t *testing.T) {
	play(t, func(t *testing.T, s *scene) {
		move := func(names ...string) (pack string) {
			row := func(k state.Key) *state.Object { return fn.Must(s.writer.Log.Last().Object(t.Context(), k)) }
			objects := fn.Map(names, func(name string) blobs.Small {
				k := state.Key{Bucket: et.Bucket, Name: name}
				return blobs.Small{Key: k, Object: row(k), Data: s.objects[name]}
			})
			et.Must(t, errors.Join(s.writer.Blobs.Move(t.Context(), objects), s.writer.Flush(t.Context())))
			return row(objects[0].Key).Extent.Blob.Path()
		}
		s.put("first", 100)
		s.put("second", 100)
		move("first", "second")
		s.remove(move("first"))
		move("second")
		s.loss = s.writer.Log.Last().Time().UnixMilli()
		s.compact()
		s.removeTrash()
		s.salvage(nil).expect(t, s.objects, 0, 0)
	})
}

func TestALostTablesKeysComeFromTheStateBeforeIt(t *testing.T) {
	play(t, func(t *testing.T, s *scene) {
		s.compact()
		s.put("inline", 11)
		lost := s.compact()
		s.put("sharded", 6000)
		s.remove(lost)
		s.salvage(nil).expect(t, s.objects, len(s.objects), 0)
	})
}

func TestALostTableWithNoStateBeforeItLeavesTheLabels(t *testing.T) {
	play(t, func(t *testing.T, s *scene) {
		lost := s.compact()
		s.removeTrash()
		s.put("later", 5000)
		s.remove(lost)
		delete(s.objects, "inline")
		delete(s.objects, "last")
		s.salvage(nil).expect(t, s.objects, len(s.objects), 1)
	})
}

func TestWithNoLogBlobsAreNamedByTheirLabels(t *testing.T) {
	play(t, func(t *testing.T, s *scene) {
		s.put("sharded", 6000)
		fn.Must(s.writer.Blobs.MoveInline(t.Context(), s.writer.Log.Last()))
		et.Must(t, s.writer.Flush(t.Context()))
		s.remove("/" + files.LogDir)
		s.salvage(nil).expect(t, s.objects, len(s.objects), 1)
	})
}

func TestALongSalvageFollowsAPoolInService(t *testing.T) {
	play(t, func(t *testing.T, s *scene) {
		s.compact()
		s.salvage(func() {
			s.put("sharded", 6000)
			s.compact()
			time.Sleep(2 * pool.DefaultGrace)
			s.removeTrash()
		}).expect(t, s.objects, 0, 0)
	})
}
