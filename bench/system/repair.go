package main

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
)

// holdings are the checksums of a member's shards, and of the newest record of each key: repair copies no others.
type holdings struct {
	sums       map[string]uint32
	shardBytes int64
}

func readHoldings(dir string) (holdings, error) {
	h := holdings{sums: map[string]uint32{}}
	var lastKey string
	visit := func(path string, entry fs.DirEntry, err error) error {
		shard := strings.Contains(path, "/shards/")
		if err != nil || entry.IsDir() || !shard && !strings.Contains(path, "/records/") {
			return err
		}
		if !shard && filepath.Dir(path) == lastKey {
			return nil
		}
		lastKey = filepath.Dir(path)
		file, err := os.Open(filepath.Join(dir, path))
		if err != nil {
			return err
		}
		sum := crc32.NewIEEE()
		size, err := io.Copy(sum, file)
		if h.sums[path] = sum.Sum32(); shard {
			h.shardBytes += size
		}
		return errors.Join(err, file.Close())
	}
	err := fs.WalkDir(os.DirFS(dir), "lrcpool", visit)
	return h, err
}

// refill removes a member's bucket, and checks that rebuild brings back the same files.
func (r *rig) refill(rebuild func(shardBytes int64) error) error {
	dir := r.memberDir(r.victim())
	before, err := readHoldings(dir)
	if err != nil {
		return err
	}
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	if err := rebuild(before.shardBytes); err != nil {
		return err
	}
	after, err := readHoldings(dir)
	if err == nil && !maps.Equal(before.sums, after.sums) {
		return fmt.Errorf("repair did not restore the same files to %s: it had %d and has %d", r.victim(), len(before.sums), len(after.sums))
	}
	return err
}

// repairHere runs repair in this process, since no command forces a global
// decode. Nothing else writes, so it need not wait out the fence: that one
// second would be most of the time here, and is nothing in a real repair.
func (r *rig) repairHere(config pool.Config, global bool) error {
	s, err := store.Open(r.ctx, config, store.Options{Fence: time.Millisecond})
	if err != nil {
		return err
	}
	_, err = repair.Run(r.ctx, s, repair.Options{ForceGlobal: global, Concurrency: clients})
	return errors.Join(err, s.Close(r.ctx))
}

func measureRepair(r *rig) ([]row, error) {
	if err := r.fill(newObjects("large", r.scaled(96), largeSize)); err != nil {
		return nil, err
	}
	syscall.Sync()
	turn := func(global bool) (s sample, err error) {
		err = r.refill(func(shardBytes int64) (err error) {
			s, err = r.timed(float64(shardBytes)/1e6, func() error { return r.repairHere(r.config, global) })
			return err
		})
		s.cpu.Client, s.cpu.Front = 0, s.cpu.Client
		return s, err
	}
	results, err := race(r.rounds,
		func() (sample, error) { return turn(false) },
		func() (sample, error) { return turn(true) })
	if err != nil {
		return nil, err
	}
	t, config, err := r.tapped()
	if err != nil {
		return nil, err
	}
	var reads float64
	err = r.refill(func(shardBytes int64) error {
		err := r.repairHere(config, false)
		reads = float64(t.fetched.Load()) / float64(shardBytes)
		return err
	})
	return []row{
		figure("repair: read for each shard rebuilt", reads, "shards").atMost(4.1),
		compared("repair of one member", results[0], "MB/s", "global decode", results[1]).atLeast(1.3),
	}, err
}
