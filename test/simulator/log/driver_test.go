//go:build simulator

// Package log_test runs the engine of format 3 under the simulator.
package log_test

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

func TestSeeds(t *testing.T) {
	sim.Seeds(t, drive, slices.Concat(sim.Events(), sim.CallEvents(), logEvents(), versionEvents(), fn.Map(suggested, sim.CodeEvent)), rareEvents())
}

func TestASeedRepeatsItself(t *testing.T) { sim.Repeat(t, drive) }

// suggested are the codes that "lrcpool suggest --sites 3" offers. Every other seed has one, in turn.
var suggested = fn.Map(fn.Must(plan.Suggest(plan.Needs{Sites: 3, Survive: 1})), func(s plan.Suggestion) coder.Params { return s.Config().Code })

type process = sim.Process

// A world is the sim.Engine of one run.
type world struct {
	*sim.World
	oracle
	ledger
	// bodies are those of the driver's own buckets, by ETag. They need the lock.
	bodies map[string][]byte
	// sizes are small, so that a few keys make checkpoints, merges, packs and composites.
	sizes engine.Options
	// jobsCall gives jobs a Network. Without one they take the lead from the gateways.
	jobsCall bool
	// rowsMislaid says that a planted bug loses rows: counts may be wrong, and a collection may halt all deleting. It needs the lock.
	rowsMislaid bool
	// cue, if set, is shown each PUT that a member applies, until it returns true. It needs the lock.
	cue func(by *process, at pool.Location, name string) bool
}

func drive(shared *sim.World) sim.Engine { return newWorld(shared) }

func newWorld(shared *sim.World) *world {
	w := &world{World: shared, jobsCall: sim.Chance(shared.Random, 50)}
	if w.Seed%2 == 0 {
		w.SetCode(suggested[w.Seed/2%uint64(len(suggested))])
	}
	w.mayBeginOlder()
	w.Verbs = slices.Concat(w.Verbs, []string{"share", "share", "share", "put together"}, slices.Repeat([]string{sim.OwnVerb}, 30))
	w.Jobs = []sim.Job{{Percent: 35, Role: "restorer", Work: w.restoreSome}}
	w.sizes.Log = log.Options{
		TailEntries: sim.Pick(w.Random, 4, 8, 16, 32),
		TableSize:   sim.Pick(w.Random, 4000, 16000, 0),
		BlockSize:   sim.Pick(w.Random, 500, 4000, 0),
	}
	w.sizes.Blobs = blobs.Options{
		BlobSize:     sim.Pick[int64](w.Random, 1, 1, 0),
		PackSize:     sim.Pick[int64](w.Random, 100, 5000, 20000),
		BufferedSize: sim.Pick[int64](w.Random, 1, 0, 0),
		CacheSize:    sim.Pick[int64](w.Random, 0, 0, 100_000),
		BallastSize:  32 << 10,
	}
	return w
}

func (w *world) Create(p *process) (sim.Instance, error) { return w.open(p, w.Config, true) }

func (w *world) Open(p *process, config pool.Config) (sim.Instance, error) {
	return w.open(p, config, false)
}

// optionsOf makes a gateway of a process whose role starts so, and a job of any other.
func (w *world) optionsOf(p *process) admin.Options {
	options := admin.Options{Options: w.sizes}
	options.Members.Now = p.Now
	options.Members.Wrap = func(location pool.Location, _ member.Bucket) member.Bucket { return p.Link(location) }
	isGateway := strings.HasPrefix(p.Name, "gateway")
	if isGateway || w.jobsCall {
		options.Log.Network = network{p}
	}
	if isGateway {
		options.Log.Lease, options.Log.Contact = true, []byte(p.Name)
	}
	return options
}

func (w *world) open(p *process, config pool.Config, initialise bool) (sim.Instance, error) {
	options := w.optionsOf(p)
	options.Initialise = initialise
	a, err := admin.Open(w.Ctx, config, options)
	if err != nil {
		return nil, err
	}
	p.Listen(func(ctx context.Context, message []byte) []byte {
		w.Locked(func() { w.Tally[callServed]++ })
		return a.Log.Serve(ctx, message)
	})
	return instance{a, w, p}, nil
}

// A network is a log.Network whose contacts are processes' names.
type network struct{ from *process }

func (n network) Call(ctx context.Context, contact, message []byte) ([]byte, error) {
	return n.from.Call(ctx, string(contact), message)
}

func (*world) QuorumsOf(n, d int) sim.Quorums { return quorumsOf(n, d) }

func quorumsOf(n, d int) sim.Quorums {
	return sim.Quorums{Shards: max(n-d+2, d), Commit: max(n/2+1, d)}
}
