package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/progress"
	"github.com/lrcpool/lrcpool/internal/repair"
	"github.com/lrcpool/lrcpool/internal/store"
)

func newRepairCommand() *cobra.Command {
	var options repair.Options
	var edit store.Edit
	j := &job{}
	j.check = func(config pool.Config) error {
		_, err := selectNamed("group", options.Group, config.Groups, func(group pool.Group) string { return group.Name })
		return err
	}
	j.work = func(ctx context.Context, s *store.Store) (any, string, error) {
		changed, err := s.Reconfigure(ctx, j.config, edit)
		if err != nil {
			return nil, "", blame(fmt.Errorf("record the manifest's changes on the members: %w", err))
		}
		if changed {
			j.logger.Info("recorded the manifest's changes on the members")
		}
		options.Worker, options.Workers, options.Concurrency = j.worker, j.workers, j.concurrency
		options.BytesPerSecond, options.Logger = int64(j.bandwidth), j.logger
		options.Progress = func(r repair.Report) {
			j.tracker.Set(progress.State{Done: r.Repaired + r.Failed, Total: r.Total, Bytes: r.BytesWritten})
		}
		report, err := repair.Run(ctx, s, options)
		return report, summariseRepair(report), err
	}
	cmd := j.attach(&cobra.Command{
		Use:   "repair -f FILE",
		Short: "Rebuild what members lack",
		Long: `Repair rebuilds what members lack, from their own group where it can. If the
manifest points a member at a new bucket, repair first records that on the
members and then fills the bucket. It is safe to kill and run again.`,
	})
	cmd.Flags().StringVar(&options.Group, "group", "", "mend only the members of the group with this `name`")
	cmd.Flags().BoolVar(&options.PendingOnly, "pending", false, "only catch up on writes that members are known to have missed")
	cmd.Flags().BoolVar(&edit.MoveBackends, "move-backends", false, "record the manifest's endpoints on the members")
	return cmd
}

func summariseRepair(r repair.Report) string {
	text := fmt.Sprintf("Checked %d keys; repaired %d, %d failed.\n", r.Scanned, r.Repaired, r.Failed)
	if r.BytesWritten > 0 {
		text += fmt.Sprintf("Wrote %s, reading %s of shards inside the group and %s outside it.\n",
			progress.Size(r.BytesWritten), progress.Size(r.BytesReadInGroup), progress.Size(r.BytesReadOutsideGroup))
	}
	var skipped []string
	for _, s := range r.Skipped {
		skipped = append(skipped, fmt.Sprintf("%s (%s)", s.Member, s.State))
	}
	if len(skipped) > 0 {
		text += fmt.Sprintf("Left as they are: %s.\n", strings.Join(skipped, ", "))
	}
	return text
}
