package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/cli/terminal"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// restoreRisk is what believing a restored member can cost.
const restoreRisk = "writes that only they took after their backups are gone, and keys deleted or overwritten since may be back"

// repairResult is a repair's report, and the members that --accept-restored believed.
type repairResult struct {
	repair.Report
	Believed []string `json:"believed,omitempty"`
	// Replaced are the members whose places spares took.
	Replaced []string `json:"replaced,omitempty"`
}

func newRepairCommand() *cobra.Command {
	var options repair.Options
	var edit admin.Edit
	var restored bool
	var replaceAfter time.Duration
	var cmd *cobra.Command
	j := &job{}
	j.check = func(pool.Config) error {
		if replaceAfter < 0 {
			return fmt.Errorf("--replace-after is %v; give a time such as 1h, or 0 to use spares at once", replaceAfter)
		}
		if cmd.Flags().Changed("replace-after") {
			j.spec.Repair.ReplaceAfter = &metav1.Duration{Duration: replaceAfter}
		}
		return nil
	}
	j.work = func(ctx context.Context, s *admin.Admin) (any, string, error) {
		if err := j.requireGroup(s, options.Group); err != nil {
			return nil, "", err
		}
		var result repairResult
		var summary string
		// This comes first, because all that follows needs a quorum.
		if restored {
			var err error
			if result.Believed, summary, err = acceptRestored(ctx, s, j.logger); err != nil {
				return nil, "", err
			}
		}
		changed, err := s.Reconfigure(ctx, j.config, edit)
		if errors.Is(err, admin.ErrReshape) && !edit.MoveBackends && !edit.AcceptLoss {
			j.logger.Warn("the pool is repaired as it is", "reason", err)
			// That still finishes a change which was left half done.
			changed, err = s.Reconfigure(ctx, s.Config(), edit)
		}
		if errors.Is(err, admin.ErrUnsafeEdit) {
			err = errors.Join(err, errors.New("nothing was repaired; to let repair finish first, run it with the manifest as it was before the edit"))
		}
		if err != nil {
			return nil, "", blame(fmt.Errorf("record the manifest's changes on the members: %w", err))
		}
		if changed {
			j.logger.Info("recorded the manifest's changes on the members")
		}
		repaired, err := j.repairWithSpares(ctx, s, j.repairOptions(options), &result)
		return result, summary + repaired, err
	}
	cmd = j.attach(&cobra.Command{
		Use:   "repair -f FILE",
		Short: "Rebuild what members lack",
		Long: `Repair rebuilds what members lack, from their own group where it can. If the
manifest points a member at a new bucket, repair first records that on the
members and then fills the bucket. It is safe to kill and run again.

A spare takes the place of a member that every repair has found lost for
spec.repair.replaceAfter, if they were at most a day apart. With
--replace-after 0 it does so at once.

If so many members were restored from backups that the pool has no quorum,
--accept-restored believes what they hold. Writes that only they took after
their backups are then gone, and keys deleted or overwritten since may be back.
It changes nothing while the other members can refill them.`,
	})
	cmd.Flags().StringVar(&options.Group, "group", "", "repair only the members of the group with this `name`")
	cmd.Flags().BoolVar(&options.PendingOnly, "pending", false, "only catch up on writes that members are known to have missed")
	cmd.Flags().BoolVar(&edit.MoveBackends, "move-backends", false, "record the manifest's endpoints on the members")
	cmd.Flags().BoolVar(&restored, "accept-restored", false, "believe members that were restored from backups, if too few others are left")
	cmd.Flags().BoolVar(&edit.AcceptLoss, "accept-loss", false, "replace members even if incomplete objects need them, and lose those objects")
	cmd.Flags().DurationVar(&replaceAfter, "replace-after", 0, "`time` for which a member is lost before a spare takes over (default spec.repair.replaceAfter)")
	cmd.MarkFlagsMutuallyExclusive("replace-after", "pending")
	// Believed members need a whole repair.
	cmd.MarkFlagsMutuallyExclusive("accept-restored", "pending")
	cmd.MarkFlagsMutuallyExclusive("accept-restored", "group")
	return cmd
}

// repairOptions adds the flags that all jobs have.
func (j *job) repairOptions(options repair.Options) repair.Options {
	options.Worker, options.Workers, options.Concurrency = j.worker, j.workers, j.concurrency
	options.BytesPerSecond, options.Logger, options.Progress = int64(j.bandwidth), j.logger, j.showRepaired
	return options
}

func (j *job) showRepaired(r repair.Report) {
	j.tracker.Set(progress.State{Done: r.Repaired + r.Failed, Total: r.Total, Bytes: r.BytesWritten})
}

// requireGroup goes by the members in service, since a reshape has groups that the manifest lacks. The manifest may also rename one.
func (j *job) requireGroup(a *admin.Admin, name string) error {
	groups := j.config.GroupNames()
	for _, m := range a.Pool.Newest().Members {
		if !slices.Contains(groups, m.Group) {
			groups = append(groups, m.Group)
		}
	}
	_, err := selectNamed("group", name, groups, func(group string) string { return group })
	return invalid(err)
}

// acceptRestored also logs whom it believed, since the repair may never reach its summary.
func acceptRestored(ctx context.Context, s *admin.Admin, logger *slog.Logger) (believed []string, summary string, err error) {
	members, err := s.AcceptRestored(ctx)
	if err != nil {
		return nil, "", fmt.Errorf("--accept-restored: %w", err)
	}
	if len(members) == 0 {
		return nil, "The pool has a quorum, so no restored member had to be believed.\n", nil
	}
	believed = fn.Map(members, admin.MemberHealth.String)
	names := strings.Join(believed, ", ")
	logger.Warn("believing restored members: "+restoreRisk, "members", names)
	return believed, terminal.Linef("Believed as restored: %s.", names) + terminal.Linef("The risk: %s.", restoreRisk), nil
}

func summariseRepair(r repair.Report) string {
	text := fmt.Sprintf("Checked %d blobs; repaired %d, %d failed.\n", r.Scanned, r.Repaired, r.Failed)
	if r.Lost > 0 {
		text += fmt.Sprintf("Lost objects: %d. The log names them; run \"lrcpool salvage\", then overwrite or delete them.\n", r.Lost)
	}
	if r.BytesWritten > 0 {
		text += fmt.Sprintf("Wrote %s, reading %s of shards inside the group and %s outside it.\n",
			progress.Size(r.BytesWritten), progress.Size(r.BytesReadInGroup), progress.Size(r.BytesReadOutsideGroup))
	}
	skipped := fn.Map(r.Skipped, func(s repair.Skipped) string { return fmt.Sprintf("%s (%s)", s.Member, s.State) })
	if len(skipped) > 0 {
		text += terminal.Linef("Left as they are: %s.", strings.Join(skipped, ", "))
	}
	return text
}
