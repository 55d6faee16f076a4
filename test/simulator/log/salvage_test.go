//go:build simulator

package log_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/jobs/salvage"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// RunSalvage writes real files, and finds them by the index. No key here needs its encoding. A noncurrent version's ID follows its key.
func (w *world) RunSalvage(p *process, config pool.Config) (map[string]sim.Salvaged, error) {
	dir := w.T.TempDir()
	report, failure := salvage.Run(w.Ctx, config, dir, salvage.Options{Pool: w.optionsOf(p)})
	files := map[string]sim.Salvaged{}
	for lines := json.NewDecoder(bytes.NewReader(w.readFile(report.Index))); ; {
		var entry salvage.Entry
		err := lines.Decode(&entry)
		if errors.Is(err, io.EOF) {
			return files, failure
		}
		if err != nil {
			return nil, err
		}
		if entry.Error == "" {
			data := w.readFile(filepath.Join(dir, entry.Path))
			if entry.Doubt != "" && w.wasInOldPool(entry, data) {
				continue
			}
			if isOwn(entry.Bucket) && entry.Doubt == "" && !w.isBody(entry.ETag, data) {
				w.Locked(func() {
					w.Violate(theLog, "%s vouches for other bytes than %s/%s was given", p.Name, entry.Bucket, entry.Key)
				})
			}
			files[entry.Bucket+"/"+entry.Key+entry.VersionID] = sim.Salvaged{Data: data, ETag: entry.ETag, Doubtful: entry.Doubt != ""}
		}
	}
}

// wasInOldPool is true of the bytes that a key had in the older format, and has no longer. The model knows only a scene's last ones.
func (w *world) wasInOldPool(entry salvage.Entry, data []byte) bool {
	w.Lock()
	defer w.Unlock()
	key := entry.Bucket + "\x00" + entry.Key
	if current := w.head.state.objects[key]; len(data) == 0 || current != nil && current.ETag == entry.ETag {
		return false
	}
	inAct := func(objects map[string][]byte) bool { return bytes.Equal(objects[entry.Key], data) }
	inRecord := func(f memory.File) bool { return bytes.Contains(f.Data, []byte(key)) && bytes.Contains(f.Data, data) }
	return entry.Bucket == sim.Bucket && slices.ContainsFunc(w.oldObjects, inAct) || slices.ContainsFunc(w.oldRecords, inRecord)
}

func (w *world) readFile(path string) []byte {
	data, err := os.ReadFile(path)
	if err != nil {
		w.Locked(func() { w.Violate("", "a salvage names a file that cannot be read: %v", err) })
	}
	return data
}

// holders returns the positions in reach that have a good copy or shard of a file.
func (w *world) holders(name string, away []int) (positions []int) {
	for position := range w.N {
		stored := w.root(position) + name
		_, held := w.Member(position).File(stored)
		if held && !w.IsSilentlyLost(stored) && !slices.Contains(away, position) {
			positions = append(positions, position)
		}
	}
	return positions
}

// Decodable goes by the highest entry in reach. It asks for nothing if a part of that one's log is out of reach.
func (w *world) Decodable(away []int) map[string]string {
	top := w.highestInReach(away)
	isGone := func(name string) bool { return len(w.holders(name, away)) == 0 }
	if top == nil || slices.ContainsFunc(top.logFiles(), isGone) {
		return nil
	}
	etags := map[string]string{}
	for key, o := range top.state.versions {
		if o.Superseded != 0 {
			key += o.id()
		}
		if !o.Marker && w.canDecode(top.inForce.newest(), top.state.extentsOf(o), away) {
			etags[strings.Replace(key, "\x00", "/", 1)] = o.ETag
		}
	}
	return etags
}

func (w *world) highestInReach(away []int) (top *entry) {
	for position := range w.N {
		if slices.Contains(away, position) {
			continue
		}
		for _, stored := range w.Member(position).Beneath(w.root(position) + logDir) {
			f := w.files[dataName(stored.Name)]
			if f != nil && f.entry != nil && (top == nil || f.entry.ID.compare(top.ID) > 0) {
				top = f.entry
			}
		}
	}
	return top
}

func (w *world) canDecode(d *descriptor, extents []extent, away []int) bool {
	return !slices.ContainsFunc(extents, func(e extent) bool {
		holders := w.holders(e.Blob.name(), away)
		hasIt := func(number int) bool { return slices.Contains(holders, w.PositionOf(d.at(number))) }
		return !d.layout(e.Blob.Layout).decodes(hasIt)
	})
}

const (
	lossExceeds   = "more members are lost than the code survives, and then the log"
	olderSalvaged = "a salvage found an older version"
	labelSalvaged = "a salvage named an object by its label"
)

// exceedTolerance destroys more and more, with a salvage after each loss.
func (s scene) exceedTolerance() {
	writer, name := s.leader("writer"), sim.Bucket+"/"+s.key
	var versions []*objectRow
	for range 2 {
		s.Require(writer, s.key, "put shards")
		s.Calm()
		s.Locked(func() { versions = append(versions, s.head.state.objects[sim.Bucket+"\x00"+s.key]) })
	}
	older, newest := versions[0], versions[1]
	removeEverywhere := func(part string) {
		for position := range s.N {
			s.Member(position).Remove(part)
		}
	}
	requireOlder := func(event string) {
		file := s.Salvage(nil)[name]
		s.require(file.ETag == older.ETag && file.Doubtful, "the salvage has %q, and should have %s and doubt it", file.ETag, older.ETag)
		s.Locked(func() { s.Tally[event]++ })
	}

	removeEverywhere(newest.Extent.Blob.name())
	requireOlder(olderSalvaged)

	s.Wipe(s.order[:s.D+s.Random.IntN(s.N-s.Code.K()-s.D+2)])
	s.Salvage(nil)

	removeEverywhere("/" + logDir)
	var survives bool
	s.Locked(func() { survives = s.canDecode(s.head.inForce.newest(), []extent{*older.Extent}, nil) })
	if survives {
		requireOlder(labelSalvaged)
	} else {
		s.Salvage(nil)
	}
}
