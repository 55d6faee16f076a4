package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/encode"
	"github.com/lrcpool/lrcpool/internal/pool"
)

func newEncodeCommand() *cobra.Command {
	var only string
	var sources []pool.Source
	var options encode.Options
	var cmd *cobra.Command
	j := &job{}
	j.check = func(config pool.Config) (err error) {
		if options.Verify && (options.DryRun || options.CopyDeleted) {
			return errors.New("--verify only compares, and goes with neither --dry-run nor --copy-deleted; give it alone")
		}
		j.readOnly = options.DryRun || options.Verify
		j.initialise = !j.readOnly
		sources, err = selectNamed("source", only, config.Sources, func(source pool.Source) string { return source.Name })
		return err
	}
	j.work = func(ctx context.Context, s *admin.Admin) (any, string, error) {
		if len(sources) == 0 {
			j.logger.Warn("there is nothing to copy, because spec.sources is empty")
		}
		report, err := encode.Run(ctx, s, sources, encode.Options{
			Worker: j.worker, Workers: j.workers, Concurrency: j.concurrency, BytesPerSecond: int64(j.bandwidth), Logger: j.logger,
			DryRun: options.DryRun, Verify: options.Verify, CopyDeleted: options.CopyDeleted,
			Found: func(f encode.Finding) { j.output.list(cmd, findingTexts[f.Kind], f.Object) },
			Progress: func(r encode.Report) {
				j.tracker.Set(progress.State{Done: r.Scanned, Total: r.Total, Bytes: r.BytesRead})
			},
		})
		return report, summariseEncode(report, options), err
	}
	cmd = j.attach(&cobra.Command{
		Use:   "encode -f FILE",
		Short: "Copy new and changed objects from the sources into the pool",
		Long: `Encode copies the new and changed objects of the manifest's sources into the
pool, which it initialises if it is new. It never changes a source, and never
replaces a newer object that a client wrote. It is safe to kill and run again.

A copy that a client has deleted stays deleted until its original changes. A
source with mirror has its own copies deleted once it no longer has them.`,
	})
	cmd.Flags().StringVar(&only, "source", "", "copy only the source with this `name`")
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "list what would be copied and deleted, and change nothing")
	cmd.Flags().BoolVar(&options.Verify, "verify", false, "compare every byte with the sources, change nothing, and exit with 1 on any difference")
	cmd.Flags().BoolVar(&options.CopyDeleted, "copy-deleted", false, "also copy the objects that clients have deleted from the pool")
	return cmd
}

var findingTexts = map[encode.FindingKind]string{
	encode.WouldCopy:   "Would copy %q.",
	encode.WouldDelete: "Would delete %q.",
	encode.Missing:     "The pool lacks %q.",
	encode.WasDeleted:  "The pool lacks %q, which was deleted from it.",
	encode.OtherBytes:  "The pool has other bytes at %q.",
	encode.Extra:       "The source no longer has the original of %q.",
}

// selectNamed returns the item that the flag of its kind names, or all without one.
func selectNamed[T any](kind, name string, items []T, nameOf func(T) string) ([]T, error) {
	if name == "" {
		return items, nil
	}
	names := fn.Map(items, nameOf)
	i := slices.Index(names, name)
	if i < 0 {
		return nil, fmt.Errorf("--%s is %q, but the manifest's %ss are %q", kind, name, kind, names)
	}
	return items[i : i+1], nil
}

func summariseEncode(r encode.Report, options encode.Options) string {
	copied, deleted := "Copied", "Deleted"
	if options.DryRun {
		copied, deleted = "Would copy", "Would delete"
	}
	text := fmt.Sprintf("%s %d of %d objects (%s); %d unchanged, %d failed.\n",
		copied, r.Copied, r.Scanned, progress.Size(r.BytesCopied), r.Unchanged, r.Failed)
	if options.Verify {
		text = fmt.Sprintf("Found %d of %d objects identical (%s read); %d keys differ, %d failed.\n",
			r.Unchanged, r.Scanned, progress.Size(r.BytesRead), r.Different, r.Failed)
	}
	if r.Deleted > 0 {
		text += fmt.Sprintf("%s %d copies whose originals are gone.\n", deleted, r.Deleted)
	}
	if r.Dismissed > 0 {
		text += fmt.Sprintf("Passed over %d that were deleted from the pool; --copy-deleted brings them back.\n", r.Dismissed)
	}
	if r.Kept > 0 {
		text += fmt.Sprintf("Passed over %d, because the pool holds a newer object at the key.\n", r.Kept)
	}
	if r.Vanished > 0 {
		text += fmt.Sprintf("Passed over %d that left the source meanwhile.\n", r.Vanished)
	}
	if r.Archived+r.Forbidden > 0 {
		text += fmt.Sprintf("Could not read %d archived and %d forbidden; skipped %d of them.\n", r.Archived, r.Forbidden, r.Skipped)
	}
	for _, warning := range r.Warnings {
		text += "Warning: " + warning + ".\n"
	}
	return text
}
