package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/cli/terminal"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/jobs/reshape"
	"github.com/lrcpool/lrcpool/internal/pool"
)

type reshapeJob struct {
	job
	acceptTolerance int
	extraSpace      byteSize
	noEdit          bool
	from            manifestFile
	prices          billFlags
}

// reshapeResult is the report of the blobs that were moved, and of the steps before that.
type reshapeResult struct {
	reshape.Report
	Recorded       bool           `json:"recorded"`
	Repair         *repair.Report `json:"repair,omitempty"`
	CollectedBytes int64          `json:"collectedBytes"`
}

func newReshapeCommand() *cobra.Command {
	j := &reshapeJob{}
	cmd := j.attach(&cobra.Command{
		Use:   "reshape -f FILE",
		Short: "Give a live pool another code or other members",
		Long: `Reshape gives the pool the code and the groups of the manifest, while gateways
go on serving. It records the new shape on the members, fills added groups and
the successors of replaced members, and moves stored objects to the new code.

Old copies stay for the grace period, so it takes two runs or more; each says
what is left and when to run it again. It is safe to kill, and the earlier
manifest reverses it. Keep the backends of members that leave in the manifest
until status says that they can go, and give gateways new backends first.

--dry-run gives the bytes to move, the extra space, the tolerance and the cost,
which it works out with the prices that "lrcpool plan" takes.`,
	})
	flags := cmd.Flags()
	flags.IntVar(&j.acceptTolerance, "accept-tolerance", 0, "accept a weaker shape that survives this `number` of lost members (default spec.reshape.acceptTolerance)")
	flags.Var(&j.extraSpace, "extra-space", "bytes of old copies, before coding, that may wait for collection (default a quarter of the pool, at least 1Gi)")
	flags.BoolVar(&j.noEdit, "no-edit", false, "only go on with what is recorded on the members")
	flags.StringVar(&j.from.path, "from", "", "the earlier manifest's `file`, if the new one keeps under a third of the members")
	flags.BoolVar(&j.readOnly, "dry-run", false, "say what it would take, and change nothing")
	j.prices.addPriceFlags(cmd)
	flags.StringVar(&j.prices.bill.JobsSite, "jobs-at", "", "`site` of this command, or outside, for the cost (default: the largest that can have machines)")
	j.prices.names = append(j.prices.names, "jobs-at")
	cmd.MarkFlagsMutuallyExclusive("no-edit", "accept-tolerance")
	j.check = func(pool.Config) error { return j.prepare(cmd) }
	j.work = func(ctx context.Context, a *admin.Admin) (any, string, error) {
		if j.readOnly {
			return j.preview(ctx, cmd, a)
		}
		return j.reshape(ctx, a)
	}
	return cmd
}

func (j *reshapeJob) prepare(cmd *cobra.Command) error {
	if given := fn.Filter(j.prices.names, cmd.Flags().Changed); len(given) > 0 && !j.readOnly {
		return fmt.Errorf("--%s is for the cost that --dry-run gives; add that, or leave it out", given[0])
	}
	if cmd.Flags().Changed("accept-tolerance") {
		if j.acceptTolerance < 1 {
			return fmt.Errorf("--accept-tolerance is %d; give the number of lost members that the new shape survives", j.acceptTolerance)
		}
		j.config.AcceptTolerance = j.acceptTolerance
	}
	if j.from.path == "" {
		return nil
	}
	earlier, err := j.from.load(cmd)
	if err != nil {
		return fmt.Errorf("--from: %w", err)
	}
	// The new backends and keys are those that the reshape goes on with.
	sought := j.config
	sought.Code, sought.Groups, sought.Spares = earlier.Code, earlier.Groups, earlier.Spares
	for _, backend := range earlier.Backends {
		if _, kept := j.config.Backend(backend.Name); !kept {
			sought.Backends = append(sought.Backends, backend)
		}
	}
	j.sought = &sought
	return nil
}

func (j *reshapeJob) reshape(ctx context.Context, a *admin.Admin) (_ any, summary string, err error) {
	var result reshapeResult
	if !j.noEdit {
		result.Recorded, err = a.Reconfigure(ctx, j.config, admin.Edit{Reshape: true, Reverse: true})
		if err != nil {
			return nil, "", blame(fmt.Errorf("record the manifest's shape on the members: %w", err))
		}
	}
	if result.Recorded {
		j.logger.Info("recorded the manifest's changes on the members")
		summary = "Recorded the manifest's changes on the members.\n"
	}
	// A step that fails holds up no later one, which checks for itself what it needs.
	var repairErr error
	// A scheduler orders its own repairs.
	if j.note.Scheduler == "" {
		result.Repair = new(repair.Report)
		*result.Repair, repairErr = repair.Run(ctx, a, j.repairOptions(repair.Options{}))
		summary += summariseRepair(*result.Repair)
	}
	emptying := j.collectOptions()
	emptying.OnlyTrash = true
	collected, collectErr := collect.Run(ctx, a, emptying)
	result.CollectedBytes = collected.CollectedBytes
	if collected.CollectedBytes > 0 {
		summary += fmt.Sprintf("Freed %s of the trash.\n", progress.Size(collected.CollectedBytes))
	}
	for _, waiting := range collected.Waiting {
		summary += terminal.Linef("Left %s.", waiting)
	}
	result.Report, err = reshape.Run(ctx, a, reshape.Options{
		Worker: j.worker, Workers: j.workers, Concurrency: j.concurrency, BytesPerSecond: int64(j.bandwidth), ExtraBytes: int64(j.extraSpace),
		Logger: j.logger, Progress: func(r reshape.Report) { j.showRepaired(r.Report) },
	})
	summary += fmt.Sprintf("Moved %d blobs to the new code, writing %s; %d failed.\n", result.Repaired, progress.Size(result.BytesWritten), result.Failed)
	if err == nil {
		summary += j.whatIsLeft(ctx, a, result.Report)
	}
	return result, summary, errors.Join(repairErr, collectErr, err)
}

func (j *reshapeJob) whatIsLeft(ctx context.Context, a *admin.Admin, r reshape.Report) string {
	if r.Left == nil {
		return whatIsUnfilled(a, a.Health(ctx))
	}
	text := fmt.Sprintf("Left to move: %d blobs of %s. Old copies in the trash: %s.\n", r.Left.Blobs, progress.Size(r.Left.Bytes), progress.Size(r.Left.TrashedBytes))
	if r.Lost > 0 {
		text += fmt.Sprintf("It cannot end while %d objects are lost; run \"lrcpool salvage\", then overwrite or delete them.\n", r.Lost)
	}
	if r.Waiting != "" {
		text += terminal.Linef("Paused: %s.", r.Waiting)
	}
	switch {
	case r.AwaitsCollection:
		due := time.Now().Add(cmp.Or(a.Config().Grace, pool.DefaultGrace)).Add(time.Second)
		return text + fmt.Sprintf("Run it again after %s, when the grace period of those is over.\n", due.UTC().Format(time.RFC3339))
	case r.Waiting != "":
		return text + "Run it again when status shows the members healthy.\n"
	case j.workers > 1:
		return text + "The rest is the other workers' share. Run it again when they have ended.\n"
	}
	return text + "Run it again to go on.\n"
}

// whatIsUnfilled is for a pool that has one code. Added groups and drains are only done when their members are complete.
func whatIsUnfilled(a *admin.Admin, health admin.Health) (text string) {
	if !health.Readable {
		return "The pool cannot be read now; see \"lrcpool status\".\n"
	}
	for _, m := range health.Members {
		if m.State != admin.StateHealthy {
			text += terminal.Linef("Not complete: %s (%s).", m.Location, m.State)
		}
	}
	if text != "" {
		return text + "No blob has to move. Run it again when those members answer, and any other workers have ended.\n"
	}
	for _, m := range health.Former {
		text += terminal.Linef("The former member %s.", m.Fate())
	}
	return "The pool has its shape, and nothing is left to do.\n" + text
}
