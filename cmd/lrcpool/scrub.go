package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/cli/terminal"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/jobs/scrub"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// scrubResult is a scrub's report, and that of the collection after it.
type scrubResult struct {
	scrub.Report
	collect.Collection
}

func newScrubCommand() *cobra.Command {
	var options scrub.Options
	j := &job{}
	j.check = func(pool.Config) error {
		if options.Cycle < 0 || options.Cycle > 0 && options.Cycle < time.Second {
			return fmt.Errorf("--cycle is %s; give the time within which to verify everything, such as 2160h", options.Cycle)
		}
		return nil
	}
	j.work = func(ctx context.Context, a *admin.Admin) (any, string, error) {
		if err := j.requireGroup(a, options.Group); err != nil {
			return nil, "", err
		}
		report, err := j.scrub(ctx, a, options)
		result := scrubResult{Report: report}
		if options.Group != "" || options.Cycle != 0 || ctx.Err() != nil {
			return result, summariseScrub(report), err
		}
		collected, collectErr := j.collect(ctx, a)
		result.Collection = collected.Collection
		result.Failed += collected.Failed
		result.Failures = append(result.Failures, collected.Failures...)
		return result, summariseScrub(result.Report) + summariseCollection(collected.Collection, false), errors.Join(err, collectErr)
	}
	cmd := j.attach(&cobra.Command{
		Use:   "scrub -f FILE",
		Short: "Verify every block, repair what is bad and collect garbage",
		Long: `Scrub reads and verifies every block, and repairs what is bad. It records an
object that cannot be decoded with every member up as lost. It keeps its place on
the members, so a run that was killed goes on where it was.

Without --group and --cycle it also does what "lrcpool collect" does.`,
	})
	cmd.Flags().StringVar(&options.Group, "group", "", "verify only the members of the group with this `name`")
	cmd.Flags().DurationVar(&options.Cycle, "cycle", 0, "verify one slice, sized so that regular runs cover everything within this `time`")
	return cmd
}

func (j *job) scrub(ctx context.Context, a *admin.Admin, options scrub.Options) (scrub.Report, error) {
	options.Worker, options.Workers, options.Concurrency = j.worker, j.workers, j.concurrency
	options.BytesPerSecond, options.Logger = int64(j.bandwidth), j.logger
	options.Progress = func(r scrub.Report) {
		state := progress.State{Done: r.Scanned, Bytes: r.BytesVerified}
		if r.Expected > 0 {
			state.Total = max(r.Expected, r.Scanned)
		}
		j.tracker.Set(state)
	}
	return scrub.Run(ctx, a, options)
}

func summariseScrub(r scrub.Report) (text string) {
	if r.Resumed {
		text = "Went on where an unfinished scrub had stopped.\n"
	}
	text += fmt.Sprintf("Verified %s; found %d damaged shards and files of the log.\n", progress.Size(r.BytesVerified), r.Damaged)
	if len(r.DamagedOn) > 0 {
		text += terminal.Linef("They were on %s.", strings.Join(r.DamagedOn, ", "))
	}
	return text + summariseRepair(r.Report)
}
