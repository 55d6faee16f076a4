package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"reflect"
	"time"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/status"
	"github.com/lrcpool/lrcpool/internal/cli/terminal"
	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/importer"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/jobs/check"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	watchInterval = 2 * time.Second
	clearScreen   = "\x1b[H\x1b[2J"
)

type statusFlags struct {
	*target
	output   *outputFormat
	watch    bool
	exitCode bool
}

// An observer may return part of a report beside an error.
type observer func(context.Context) (*status.Report, error)

func newStatusCommand() *cobra.Command {
	var f statusFlags
	cmd := &cobra.Command{
		Use:   "status [NAME | -f FILE]",
		Short: "Draw the groups and their health",
		Long: `Status draws a pool's groups, its members' states, the losses it can still
survive and the progress of its Jobs. With a name it reads that LRCPool from the
cluster; the name can be left out if the namespace has one pool. With -f it
probes the members itself, by writing an empty file to each, and a long name and
2 MiB to each backend. It removes those, and changes nothing else.

  ● healthy   ◐ behind or rebuilding   ○ empty or missing   ✕ out of reach or foreign`,
		RunE: f.run,
	}
	f.target, f.output = addTargetFlags(cmd), addOutputFlag(cmd)
	cmd.Flags().BoolVarP(&f.watch, "watch", "w", false, "keep running, and report each change")
	cmd.Flags().BoolVar(&f.exitCode, "exit-code", false, "exit with 3 if the pool is degraded, 4 if read-only, 5 if unavailable, 6 if it waits for you")
	cmd.MarkFlagsMutuallyExclusive("exit-code", "watch")
	return cmd
}

func (f *statusFlags) run(cmd *cobra.Command, args []string) error {
	if inCluster(cmd) {
		return f.fromCluster(cmd, args)
	}
	config, err := f.file.load(cmd)
	if err != nil {
		return err
	}
	logger := newLogger(cmd)
	options := admin.OnlyProbing(admin.Options{Options: engine.Options{Members: members.Options{Logger: logger}}})
	var a *admin.Admin
	var limits *check.Report
	defer func() {
		if a != nil {
			closePool(cmd.Context(), a.Close, logger)
		}
	}()
	return f.show(cmd, func(ctx context.Context) (*status.Report, error) {
		if a == nil {
			opened, older, err := admin.OpenAsItIs(ctx, config, options)
			if err != nil {
				return reportUnopened(config, options, err)
			}
			if older {
				return reportOlder(config, opened), opened.Close(ctx)
			}
			a = opened
		}
		report := status.FromMembers(ctx, a)
		report.AddManifest(a, config)
		if limits == nil {
			limits = new(tryLimits(ctx, config, report))
		}
		report.AddLimits(*limits)
		return &report, nil
	})
}

// reportOlder also says what would keep the pool from being imported.
func reportOlder(config pool.Config, a *admin.Admin) *status.Report {
	report := status.FromOldFormat(config, a.Pool)
	if err := importer.CheckSurvival(a.Pool.Newest()); err != nil {
		report.Messages = append(report.Messages, fmt.Sprintf("Warning: %v.", err))
	}
	return &report
}

// reportUnopened tells what it can of a pool whose opening has failed.
func reportUnopened(config pool.Config, options admin.Options, failure error) (*status.Report, error) {
	failure = explainOpening(config, options, failure)
	if report, ok := status.FromOpenError(config, failure); ok {
		return &report, failure
	}
	return nil, failure
}

func (f *statusFlags) fromCluster(cmd *cobra.Command, names []string) error {
	cluster, name, err := f.find(cmd.Context(), names)
	if err != nil {
		return err
	}
	return f.show(cmd, func(ctx context.Context) (*status.Report, error) {
		report, err := cluster.Report(ctx, name)
		if err != nil {
			return nil, err
		}
		return &report, nil
	})
}

// show prints one report or, when watching, each that differs from the last.
// A watch that has shown something outlasts errors.
func (f *statusFlags) show(cmd *cobra.Command, observe observer) error {
	ctx := cmd.Context()
	var last *status.Report
	for {
		report, err := observe(ctx)
		if f.watch && ctx.Err() != nil {
			return nil
		}
		// Probes that were cancelled say nothing about the members.
		if ctx.Err() != nil {
			return ctx.Err()
		}
		changed := report != nil && f.looksNew(report, last)
		if changed {
			if err := f.output.print(cmd, report, func(w io.Writer) error { return f.draw(w, report) }); err != nil {
				return err
			}
			last = report
		}
		if f.exitCode && report != nil && !report.Healthy() {
			return stateError{cmp.Or(err, fmt.Errorf("the pool is %s", report.State)), report.ExitCode()}
		}
		if !f.watch || last == nil {
			return err
		}
		if err != nil && (changed || report == nil) {
			newLogger(cmd).Warn("the pool cannot be observed", "error", err)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(watchInterval):
		}
	}
}

func (f *statusFlags) draw(w io.Writer, report *status.Report) error {
	text := report.String()
	if f.watch {
		text = time.Now().Format(time.DateTime) + "\n" + text + "\n"
		if screen, ok := terminal.ScreenOf(w); ok {
			_, _ = io.WriteString(screen, clearScreen) // the next write fails too
		}
	}
	_, err := io.WriteString(w, text)
	return err
}

// looksNew passes over changes to fields that the drawing leaves out.
func (f *statusFlags) looksNew(report, last *status.Report) bool {
	if last == nil || f.output.isJSON() {
		return !reflect.DeepEqual(report, last)
	}
	return report.String() != last.String()
}
