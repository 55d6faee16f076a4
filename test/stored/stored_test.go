// Package stored proves that pools written by earlier releases open whole. It runs in virtual time,
// since an import waits for the old processes' lease.
package stored

import (
	"context"
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/importer"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/jobs/scrub"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	lt "github.com/lrcpool/lrcpool/internal/testkit/legacytest"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// An archive is one of the stored pools.
type archive struct {
	name       string
	code       coder.Params
	encryption *pool.Encryption
	objects    map[string][]byte
	// expect, if set, checks the contents in place of objects.
	expect func(*testing.T, *admin.Admin)
}

// served is what the engine that wrote an archive said of it, where the writer had no choice.
type served struct {
	Created time.Time
	Objects map[string]struct {
		Modified time.Time
		Origin   uint64
		// Headers are those that a source's server chose.
		Headers map[string]string
		Parts   []store.Part
	}
}

// A copied archive is in memory.
type copied struct {
	archive
	*lt.Pool
	served served
}

// play loads an archive a year after it was written, and lets only the members say what the pool is.
func (a archive) play(t *testing.T, test func(*testing.T, *copied)) {
	t.Run(a.name, func(t *testing.T) {
		t.Parallel()
		layout := memory.Addressed(locals3.Layout("test", a.code))
		lt.PlayEmpty(t, layout, func(t *testing.T, p *lt.Pool) {
			var all map[string]served
			st.Must(t, json.Unmarshal(readFile(t, "testdata/served.json"), &all))
			c := &copied{archive: a, Pool: p, served: all[a.name]}
			time.Sleep(time.Until(c.served.Created.AddDate(1, 0, 0)))
			lt.EachFile(t, readFile(t, "../../testdata/"+a.name+".tar.gz"), func(f memory.File) {
				path := strings.SplitN(f.Name, "/", 3)
				location := pool.Location{Backend: path[0], Bucket: path[1]}
				if location.Bucket == spare.Bucket {
					location = spare
				}
				p.At(location).Write(memory.File{Name: strings.TrimPrefix(path[2], location.Prefix), Data: f.Data})
			})
			east, _ := layout.Backend("east")
			config, err := admin.Recover(t.Context(), east, "east-1", "", a.encryption, p.Options(onlyReading(t)))
			st.Must(t, err)
			config.Backends = layout.Backends
			p.Config = config
			test(t, c)
		})
	})
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	st.Must(t, err)
	return data
}

func onlyReading(t *testing.T) faulty.Rule {
	return func(r faulty.Request) faulty.Fault {
		if r.Op != faulty.Get && r.Op != faulty.List {
			t.Errorf("a command that only reads has sent %v", r)
		}
		return faulty.Fault{}
	}
}

// open imports the pool if need be.
func (c *copied) open(t *testing.T) *admin.Admin {
	t.Helper()
	config := c.Config
	config.Format = format.Log
	a, err := importer.Open(t.Context(), config, c.Options(nil), nil)
	st.Must(t, err)
	t.Cleanup(func() { st.Must(t, a.Close(context.Background())) })
	return a
}

// loseAndRebuild removes as many members as the code allows, reads everything and repairs.
// It returns the shards of the older format that each had before, and has afterwards.
func (c *copied) loseAndRebuild(t *testing.T, a *admin.Admin) (before, after []map[string]string) {
	t.Helper()
	// The first positions hold the data, so reads must decode.
	for position := range a.Code().D() - 1 {
		before = append(before, c.shards(position))
		c.Member(position).Vanish()
	}
	a = c.open(t)
	c.expectContents(t, a)
	runRepair(t, a)
	st.ExpectStates(t, a, nil)
	for position := range before {
		after = append(after, c.shards(position))
	}
	return before, after
}

func (c *copied) shards(position int) map[string]string {
	found := map[string]string{}
	for _, f := range c.Member(position).Files("/" + format.ShardsDir) {
		found[f.Name] = string(f.Data)
	}
	return found
}

func runRepair(t *testing.T, a *admin.Admin) {
	t.Helper()
	_, err := repair.Run(t.Context(), a, repair.Options{})
	st.Must(t, err)
}

// maintain collects, scrubs and reads everything, several times and two days apart.
func (c *copied) maintain(t *testing.T) (rewrittenPacks, collectedShards int64) {
	t.Helper()
	for range 5 {
		time.Sleep(48 * time.Hour)
		a := c.open(t)
		collected, err := collect.Run(t.Context(), a, collect.Options{})
		st.Must(t, err)
		rewrittenPacks += collected.RewrittenPacks
		collectedShards += collected.CollectedShards
		scrubbed, err := scrub.Run(t.Context(), a, scrub.Options{})
		if err != nil || scrubbed.Damaged > 0 || scrubbed.BytesVerified == 0 {
			t.Fatalf("scrub gave %+v and error %v", scrubbed, err)
		}
		c.expectContents(t, a)
	}
	return rewrittenPacks, collectedShards
}
