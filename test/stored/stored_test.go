// Package stored proves that pools written by earlier releases open whole.
package stored

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/membership"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

const testdata = "../../testdata"

var add = flag.Bool("add", false, "add the archives of a new format to testdata/; none is ever replaced")

func TestFormat1HasItsArchives(t *testing.T) {
	for name, code := range codes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := pooltest.Direct(t, code)
			if p.Config.Format = 1; *add {
				fill(t, p)
			} else {
				st.New(t, p, st.Options())
			}
			raw, err := os.ReadFile(descriptorFile(t, p))
			var envelope struct{ Format int }
			st.Must(t, errors.Join(err, json.Unmarshal(raw, &envelope)))
			path := filepath.Join(testdata, fmt.Sprintf("format-%d-%s.tar.gz", envelope.Format, name))
			if *add {
				save(t, p, path)
			}
			if _, err := os.Stat(path); err != nil {
				t.Fatalf("%v; run this test once with -add", err)
			}
		})
	}
}

func TestFormat1PoolsAreReadAndRepaired(t *testing.T) {
	archives, err := filepath.Glob(filepath.Join(testdata, "format-1-*.tar.gz"))
	if err != nil || len(archives) < len(codes) {
		t.Fatalf("found the archives %q and error %v", archives, err)
	}
	for _, path := range archives {
		name := strings.TrimSuffix(filepath.Base(path), ".tar.gz")
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := pooltest.Direct(t, codes[name[strings.LastIndex(name, "-")+1:]])
			config := restore(t, p, path, nil)
			s := st.Open(t, config, st.Options())

			health := st.ExpectStates(t, s, map[int]quorum.State{1: quorum.StateBehind})
			if health.Incomplete != 1 || health.Members[0].Location != spare {
				t.Fatalf("got %+v", health)
			}
			runRepair(t, s)
			expectContents(t, s)

			// The first positions hold the data, so reads must decode.
			before := map[pool.Location]map[string]string{}
			for _, m := range health.Members[:s.Code().D()-1] {
				before[m.Location] = shards(t, p, m.Location)
				p.RemoveBucket(m.Location)
			}
			impatient := st.Options()
			impatient.Lease = time.Second // with so many lost, the spare waits that long to join again
			s = st.Open(t, config, impatient)
			expectContents(t, s)
			runRepair(t, s)
			st.ExpectStates(t, s, nil)
			for location, stored := range before {
				rebuilt := shards(t, p, location)
				had := len(stored)
				maps.DeleteFunc(stored, func(path, _ string) bool { return rebuilt[path] == "" })
				if len(rebuilt) < had-garbageSegments || !maps.Equal(stored, rebuilt) {
					t.Errorf("the %d shards rebuilt on %s are not the %d that it had", len(rebuilt), location, had)
				}
			}
			finishUpload(t, s)

			s = st.Open(t, config, st.Later(365*24*time.Hour))
			if report := runScrub(t, s); report.CollectedShards == 0 {
				t.Errorf("a year on, scrub collected no shard: %+v", report)
			}
			expectContents(t, s)
		})
	}
}

// restore loads an archive, and lets only the members say what the pool is.
func restore(t *testing.T, p *pooltest.Pool, path string, encryption *pool.Encryption) pool.Config {
	t.Helper()
	load(t, p, path)
	east, _ := p.Config.Backend("east")
	options := st.Options()
	options.Wrap = pooltest.Wrap(p.Config, nil)
	config, err := membership.Recover(t.Context(), east, "east-1", "", encryption, options)
	st.Must(t, err)
	config.Backends = p.Config.Backends
	return config
}

func runRepair(t *testing.T, s *store.Store) {
	t.Helper()
	_, err := repair.Run(t.Context(), s, repair.Options{})
	st.Must(t, err)
}

func runScrub(t *testing.T, s *store.Store) scrub.Report {
	t.Helper()
	report, err := scrub.Run(t.Context(), s, scrub.Options{})
	if err != nil || report.Damaged > 0 || report.BytesVerified == 0 {
		t.Fatalf("scrub gave %+v and error %v", report, err)
	}
	return report
}

// without makes one member unreachable.
func without(lost pool.Location) func(pool.Location, member.Bucket) member.Bucket {
	injector := new(faulty.Injector)
	injector.Set(func(r faulty.Request) faulty.Fault {
		if r.Member == lost {
			return faulty.Fault{Before: faulty.Fail}
		}
		return faulty.Fault{}
	})
	return injector.Wrap
}

func descriptorFile(t *testing.T, p *pooltest.Pool) string {
	t.Helper()
	files, err := filepath.Glob(filepath.Join(p.Dir(p.Member(1)), "lrcpool", "control", "epoch.*"))
	if len(files) == 0 {
		t.Fatalf("found no descriptor, and error %v", err)
	}
	return files[0]
}

func shards(t *testing.T, p *pooltest.Pool, location pool.Location) map[string]string {
	t.Helper()
	found := map[string]string{}
	for _, path := range st.Files(t, p, location, "shards") {
		data, err := os.ReadFile(path)
		st.Must(t, err)
		found[path] = string(data)
	}
	return found
}

// save writes every member's objects as BACKEND/BUCKET/NAME.
func save(t *testing.T, p *pooltest.Pool, path string) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	st.Must(t, err)
	compressed := gzip.NewWriter(file)
	archive := tar.NewWriter(compressed)
	for backend, server := range p.Sites {
		buckets := os.DirFS(server.BucketDir(""))
		st.Must(t, fs.WalkDir(buckets, ".", func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || !strings.Contains(name, "/lrcpool/") {
				return err
			}
			data, err := fs.ReadFile(buckets, name)
			st.Must(t, err)
			st.Must(t, archive.WriteHeader(&tar.Header{Name: backend + "/" + name, Size: int64(len(data)), Mode: 0o644}))
			_, err = archive.Write(data)
			return err
		}))
	}
	st.Must(t, errors.Join(archive.Close(), compressed.Close(), file.Close()))
}

// load writes an archive to the pool's members.
func load(t *testing.T, p *pooltest.Pool, path string) {
	t.Helper()
	raw, err := os.ReadFile(path)
	st.Must(t, err)
	compressed, err := gzip.NewReader(bytes.NewReader(raw))
	st.Must(t, err)
	buckets := map[string]member.Bucket{}
	for archive := tar.NewReader(compressed); ; {
		file, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return
		}
		st.Must(t, err)
		names := strings.SplitN(file.Name, "/", 3)
		if buckets[names[1]] == nil {
			buckets[names[1]] = pooltest.Wrap(p.Config, nil)(pool.Location{Backend: names[0], Bucket: names[1]}, nil)
			st.Must(t, buckets[names[1]].Create(t.Context()))
		}
		data, err := io.ReadAll(archive)
		st.Must(t, err)
		st.Must(t, buckets[names[1]].Put(t.Context(), names[2], bytes.NewReader(data), int64(len(data))))
	}
}
