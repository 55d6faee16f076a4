package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/cli/metrics"
	"github.com/lrcpool/lrcpool/internal/cli/reload"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/importer"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/jobs/check"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	reloadInterval    = 2 * time.Second
	closeTimeout      = 30 * time.Second
	importLogInterval = 10 * time.Second
)

// jobOptions are patient. No client waits on a job, so it prefers complete objects to quick ones.
func jobOptions(logger *slog.Logger) admin.Options {
	var options admin.Options
	options.Members = members.Options{Logger: logger, Patience: 30 * time.Second}
	return options
}

// initialising returns options that make a new pool, if its buckets pass a check.
func initialising(ctx context.Context, config pool.Config, options admin.Options) admin.Options {
	// The metrics are of the pool's requests, and a check makes some that must fail.
	unmetered := options.Options
	unmetered.Members.Wrap = nil
	options.Initialise = true
	options.Admit = func() error {
		report := check.Run(ctx, config, unmetered)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		report.Log(options.Members.Logger)
		return report.Refusal()
	}
	return options
}

// showImport logs each stage of an import as it begins, and now and then how far it has come.
func showImport(logger *slog.Logger) func(importer.Progress) {
	var stage importer.Stage
	var logged time.Time
	return func(p importer.Progress) {
		if p.Stage == stage && time.Since(logged) < importLogInterval {
			return
		}
		stage, logged = p.Stage, time.Now()
		logger.Info("importing the pool from an older format", "stage", p.Stage, "objects", p.Objects, "bytes", p.Bytes)
	}
}

// explainOpening tells the faults of the manifest from those of the members.
func explainOpening(config pool.Config, options admin.Options, err error) error {
	if _, codeErr := coder.Resolve(config.Code); codeErr != nil {
		return invalid(fmt.Errorf("spec.code: %w", codeErr))
	}
	if errors.Is(err, admin.ErrUninitialised) && !options.Initialise && config.ID == "" {
		return errors.Join(err, errors.New(`a new pool is initialised by "lrcpool serve" or "lrcpool encode"; `+
			`to move a pool to these members, run "lrcpool reshape" with its present manifest as --from`))
	}
	if errors.Is(err, admin.ErrOldFormat) {
		return errors.Join(err, errors.New(`this command changes nothing; "lrcpool serve" or "lrcpool repair" imports the pool`))
	}
	return blame(err)
}

// blame marks those errors of the engine that are the manifest's fault.
func blame(err error) error {
	if errors.Is(err, admin.ErrMismatch) || errors.Is(err, store.ErrInvalid) || errors.Is(err, admin.ErrUnsafeEdit) ||
		errors.Is(err, check.ErrUnsafe) {
		return invalid(err)
	}
	return err
}

// closePool lets writes reach the last members, even after a signal. They were
// acknowledged by a quorum, so what does not finish is only work for repair.
func closePool(ctx context.Context, closer func(context.Context) error, logger *slog.Logger) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), closeTimeout)
	defer cancel()
	if err := closer(ctx); err != nil {
		logger.Warn("some writes are left for repair to complete", "error", err)
	}
}

// follow applies each change of the file until stop is called. What is not a
// regular file, such as a pipe, can be read only once.
func (f *manifestFile) follow(cmd *cobra.Command, loaded manifest.File, m *metrics.Metrics, apply func(manifest.File) error, refused func([]byte)) (stop func()) {
	if info, err := os.Stat(f.path); f.path == standardInput || err == nil && !info.Mode().IsRegular() {
		return func() {}
	}
	return reload.Start(loaded, reload.Options{
		Interval: reloadInterval,
		Read:     func() ([]byte, error) { return f.read(cmd) },
		Apply:    apply,
		Refused:  refused,
		Logger:   newLogger(cmd),
		Observe:  m.Reloaded,
	})
}
