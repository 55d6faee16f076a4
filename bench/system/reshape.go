package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/pool"
)

func measureReshape(r *rig) ([]row, error) {
	r.fewRounds()
	rows, err := onNewRig(r.ctx, r.settings, r.name+"-members", measureNewMembers)
	if err != nil {
		return rows, err
	}
	sources := []source{{"0 to 64 KiB", 2000, 0, 64 << 10}, {"32 MiB", 8, 32 << 20, 32 << 20}}
	more, err := eachInput(r, sources, raceRecode, func(rows, more []row) []row { return append(rows, more...) })
	return append(rows, more...), err
}

func (r *rig) reshape(config pool.Config) error {
	_, err := r.job(config, "failed", 0, "reshape", "--concurrency", strconv.Itoa(clients))
	return err
}

// measureNewMembers sets all that passes to and from the members beside what new ones come to hold.
func measureNewMembers(r *rig) (rows []row, _ error) {
	objects := mixed(r.scaled(8), 16<<20, 16<<20)
	if err := errors.Join(r.writeSource(objects), r.encode(r.config, len(objects))); err != nil {
		return nil, err
	}
	follow := func(added []pool.Location) (written, read float64, _ error) {
		t, tapped, err := r.tapped()
		if err != nil {
			return 0, 0, err
		}
		if err := r.reshape(tapped); err != nil {
			return 0, 0, err
		}
		// Each is also given its ballast and the log.
		all, allErr := r.bytesIn(added, "")
		shards, err := r.bytesIn(added, "/"+files.BlobsDir)
		return float64(t.sent.Load()) / all, float64(t.fetched.Load()) / shards, errors.Join(allErr, err, r.verify(objects))
	}

	first := r.config.Groups[0]
	successors := slices.Clone(first.Members)
	for i := range successors {
		successors[i].Bucket += "-next"
	}
	r.config.Groups[0].Members = successors
	written, read, err := follow(successors)
	if err != nil {
		return nil, err
	}
	rows = append(rows, figure("Draining a site: written", written, "× its files"), figure("Draining a site: read", read, "× its shards"))

	added := pool.Group{Name: "added"}
	for i := range first.Members {
		added.Members = append(added.Members, pool.Location{Backend: first.Name, Bucket: fmt.Sprint("added-", i)})
	}
	r.config.Groups = append(r.config.Groups, added)
	r.config.Code.N += len(added.Members)
	written, read, err = follow(added.Members)
	return append(rows, figure("Adding a group: written", written, "× its files"), figure("Adding a group: read", read, "× its shards")), err
}

// bytesIn adds up the servers' files that have a directory in their paths.
func (r *rig) bytesIn(members []pool.Location, dir string) (sum float64, err error) {
	for _, m := range members {
		err = errors.Join(err, filepath.WalkDir(filepath.Join(r.sites[m.Backend].dir, m.Bucket), func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || !strings.Contains(path, dir) {
				return err
			}
			info, err := entry.Info()
			if err == nil {
				sum += float64(info.Size())
			}
			return err
		}))
	}
	return sum, err
}

// raceRecode times whole processes that write the same objects by the three-site code: from the source, and from a pool with another k.
func raceRecode(r *rig, s source) ([]row, error) {
	objects := mixed(r.scaled(s.count), s.least, s.most)
	if err := r.writeSource(objects); err != nil {
		return nil, err
	}
	target, earlier := r.config, r.config
	earlier.Code.K++
	encode := func(config pool.Config) (sample, error) {
		r.config = config
		if err := errors.Join(r.erase(), r.plant(nil)); err != nil {
			return sample{}, err
		}
		return r.timed(megabytes(objects), func() error { return r.encode(config, len(objects)) })
	}
	results, err := r.race(
		func() (sample, error) {
			if _, err := encode(earlier); err != nil {
				return sample{}, err
			}
			r.rest()
			r.config = target
			moved, err := r.timed(megabytes(objects), func() error { return r.reshape(target) })
			return moved, errors.Join(err, r.requireMoved(), r.verify(objects))
		},
		func() (sample, error) { return encode(target) })
	if err != nil {
		return nil, err
	}
	cpu := row{Measure: s.name + ": CPU ms for each MB, lrcpool + members"}
	for i, prefix := range []string{"", "encode: "} {
		use := results[i].middle().cpu
		cpu.cells = append(cpu.cells, fmt.Sprintf("%s%s + %s", prefix, number(1000*use.Front), number(1000*use.Members)))
	}
	return []row{compared("recode, "+s.name, results[0], "MB/s", "encode", results[1]), cpu}, nil
}

func (r *rig) requireMoved() error {
	_, err := r.job(r.config, "blobsToMove", 0, "reshape", "--dry-run")
	return err
}
