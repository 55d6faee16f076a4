//go:build simulator

package log_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/jobs/encode"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/jobs/reshape"
	"github.com/lrcpool/lrcpool/internal/jobs/scrub"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/sourcetest"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// An instance is the engine of one process.
type instance struct {
	*admin.Admin
	w *world
	p *process
}

func (i instance) Config() pool.Config {
	config := i.Admin.Config()
	config.ID = i.ID()
	return config
}

func (i instance) Abandon() {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	_ = i.Close(ended) // cut short on purpose
}

func (i instance) Repair(ctx context.Context, o sim.JobOptions) (sim.Report, error) {
	options := repair.Options{Worker: o.Worker, Workers: o.Workers, Group: o.Group, PendingOnly: o.PendingOnly, Logger: i.logger()}
	report, err := repair.Run(ctx, i.Admin, options)
	return sim.Report{Repaired: int(report.Repaired)}, err
}

func (i instance) Scrub(ctx context.Context, o sim.JobOptions) (sim.Report, error) {
	scrubbed, err := scrub.Run(ctx, i.Admin, scrub.Options{Worker: o.Worker, Workers: o.Workers, Group: o.Group, Cycle: o.Cycle, Logger: i.logger()})
	report, collectErr := i.Collect(ctx, o)
	report.Resumed = scrubbed.Resumed
	return report, errors.Join(err, collectErr)
}

func (i instance) Reshape(ctx context.Context, o sim.JobOptions) (sim.Report, error) {
	report, err := reshape.Run(ctx, i.Admin, reshape.Options{Worker: o.Worker, Workers: o.Workers, ExtraBytes: o.ExtraBytes, Logger: i.logger()})
	return sim.Report{Moved: int(report.Repaired)}, err
}

const purgeWithin, historyKept = 16 * sim.Day, 10 * sim.Day

// Collect must never halt, since members go back in time only within the promises.
func (i instance) Collect(ctx context.Context, o sim.JobOptions) (sim.Report, error) {
	options := collect.Options{Worker: o.Worker, Workers: o.Workers, DryRun: o.DryRun, PurgeWithin: purgeWithin, History: historyKept, Logger: i.logger()}
	report, err := collect.Run(ctx, i.Admin, options)
	i.w.Lock()
	defer i.w.Unlock()
	i.w.Tally[packRewritten] += int(report.RewrittenPacks)
	if report.Halted != "" && i.w.rowsMislaid {
		err = errors.Join(err, errors.New(report.Halted))
	} else if report.Halted != "" {
		i.w.Violate("", "%s halts all deleting: %s", i.p.Name, report.Halted)
	}
	return sim.Report{Collected: int(report.CollectedRecords + report.CollectedShards)}, err
}

func (i instance) Encode(ctx context.Context, from sim.Inbox, bucket string, o sim.JobOptions) (sim.Report, error) {
	source := pool.Source{Name: "inbox", Location: pool.Location{Backend: i.Config().Backends[0].Name, Bucket: "inbox"}, TargetBucket: bucket}
	source.Mirror, source.Preserve, source.AllowDeletions = o.Mirror, o.Preserve, 3
	options := encode.Options{Worker: o.Worker, Workers: o.Workers, Wrap: func(encode.Source) encode.Source { return inbox{Inbox: from} }}
	report, err := encode.Run(ctx, i.Admin, []pool.Source{source}, options)
	return sim.Report{Copied: int(report.Copied), Deleted: int(report.Deleted), Dismissed: int(report.Dismissed)}, err
}

type inbox struct {
	sim.Inbox
	sourcetest.Plain
}

func (i instance) logger() *slog.Logger { return slog.New(slog.NewJSONHandler(jobLog{i.w, i.p}, nil)) }

// jobLog watches a job's log for losses.
type jobLog struct {
	w *world
	p *process
}

func (l jobLog) Write(text []byte) (int, error) {
	var line struct{ Msg, Object string }
	err := json.Unmarshal(text, &line)
	if line.Msg == "an object is lost" {
		l.w.Locked(func() { l.w.SawLoss(line.Object, l.p.Name+" says that it is lost") })
	}
	return len(text), err
}

func (i instance) Edit(ctx context.Context, e sim.Edit) (bool, error) {
	want := i.Admin.Config()
	want.Grace = cmp.Or(e.Grace, want.Grace)
	reshapes := e.Groups != nil
	if reshapes {
		want.Code, want.Groups, want.AcceptTolerance = e.Code, e.Groups, e.Code.Distance()-1
	}
	changed, err := i.Reconfigure(ctx, want, admin.Edit{Replace: e.Replace, Reshape: reshapes, Reverse: reshapes})
	return changed, translate(err)
}

func (i instance) RotateKey(ctx context.Context, keys *pool.Encryption) (bool, error) {
	left, err := i.Admin.RotateKey(ctx, keys)
	return len(left) == 0, err
}

func (i instance) Health(ctx context.Context) sim.Health {
	h := i.Admin.Health(ctx)
	health := sim.Health{Tolerance: h.Tolerance, Incomplete: h.Incomplete, Lost: h.Lost, LostNames: h.LostNames}
	for _, m := range h.Members {
		health.Members = append(health.Members, sim.MemberHealth{
			Location: m.Location,
			Healthy:  m.State == admin.StateHealthy,
			Lagging:  m.State == admin.StateLagging,
			Blamed:   strings.Contains(m.Detail, "has lost files"),
			Text:     fmt.Sprintf("%s: %s", m.State, m.Detail),
		})
	}
	for _, m := range h.Former {
		if !m.Needed {
			health.Dispensable = append(health.Dispensable, m.Location)
		}
	}
	return health
}
