package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/cli/memlimit"
	"github.com/lrcpool/lrcpool/internal/cli/metrics"
	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/cli/terminal"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/engine/open"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	jobMemory      = 160 << 20
	maxConcurrency = 1024
	// Kubernetes keeps this much of a container's termination message.
	maxReportSize = 4096
)

// job is what encode, repair, reshape, scrub and collect share.
type job struct {
	// initialise lets the job make a new pool.
	initialise bool
	// readOnly keeps it from changing the members.
	readOnly bool
	// check, if set, refuses flags that the manifest contradicts.
	check func(pool.Config) error
	// sought, if set, has the members on which to look for the pool, in place of the manifest's.
	sought *pool.Config
	// expired, if set, is told of what a collection's lifecycle rules end.
	expired func(collect.Expired)
	// work returns a nil report if it did not start.
	work func(context.Context, *admin.Admin) (report any, summary string, err error)

	file                       *manifestFile
	output                     *outputFormat
	worker, workers            int
	concurrency                int
	bandwidth                  byteRate
	reportFile, metricsAddress string

	config  pool.Config
	logger  *slog.Logger
	tracker *progress.Tracker
	// spec is as the job was started with. A hosted job has none.
	spec v1alpha1.LRCPoolSpec
	// note is what the members are told of the job.
	note    notes.Job
	decided int64
}

// attach makes cmd run the job.
func (j *job) attach(cmd *cobra.Command) *cobra.Command {
	j.file, j.output = addFileFlag(cmd), addOutputFlag(cmd)
	flags := cmd.Flags()
	flags.IntVar(&j.worker, "worker", 0, "this worker's number, from 0")
	flags.IntVar(&j.workers, "workers", 1, "number of workers that share the keys")
	flags.IntVar(&j.concurrency, "concurrency", 0, "objects to handle at once (0 chooses)")
	flags.Var(&j.bandwidth, "bandwidth", "bytes to read a second, such as 20Mi (0 is no limit)")
	flags.StringVar(&j.reportFile, "report-file", "", "`file` for a short JSON report at exit")
	flags.StringVar(&j.metricsAddress, "metrics-listen", "", "`address` for /metrics and /progress")
	j.addSchedulerFlags(cmd)
	j.tracker = &progress.Tracker{}
	cmd.Args = onlyFlags
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		report, summary, err := j.run(cmd)
		if err != nil && cmd.Context().Err() != nil {
			err = errors.New("interrupted; run it again to go on")
		}
		if report != nil {
			err = errors.Join(err, j.output.print(cmd, report, func(w io.Writer) error {
				_, err := io.WriteString(w, summary)
				return err
			}))
		}
		if j.reportFile != "" {
			err = errors.Join(err, writeReport(j.reportFile, report, err))
		}
		return err
	}
	return cmd
}

func (j *job) checkFlags() error {
	switch {
	case j.workers < 1:
		return fmt.Errorf("--workers is %d; it must be at least 1", j.workers)
	case j.worker < 0 || j.worker >= j.workers:
		return fmt.Errorf("--worker is %d; with --workers %d it must be from 0 to %d", j.worker, j.workers, j.workers-1)
	case j.concurrency < 0 || j.concurrency > maxConcurrency:
		return fmt.Errorf("--concurrency is %d; it must be from 0 to %d", j.concurrency, maxConcurrency)
	}
	return checkOptionalAddress("--metrics-listen", j.metricsAddress)
}

func (j *job) run(cmd *cobra.Command) (report any, summary string, err error) {
	if err := j.checkFlags(); err != nil {
		return nil, "", invalid(err)
	}
	j.describe(cmd)
	if h, hosted := cmd.Context().Value(hostKey{}).(*host); hosted {
		return h.run(cmd.Context(), j)
	}
	file, err := j.file.loadWhole(cmd)
	if err != nil {
		return nil, "", err
	}
	j.config, j.spec = file.Config, file.Object.Spec
	if j.check != nil {
		if err := j.check(j.config); err != nil {
			return nil, "", invalid(err)
		}
	}
	ctx := cmd.Context()
	j.logger = newLogger(cmd)
	go memlimit.Keep(ctx, jobMemory)

	m := metrics.New()
	m.Track(j.tracker)
	stopMetrics, err := m.Listen(j.metricsAddress, j.logger)
	if err != nil {
		return nil, "", err
	}
	defer stopMetrics()
	options := m.Instrument(jobOptions(j.logger))
	if j.initialise {
		options = initialising(ctx, j.config, options)
	}
	a, closer, err := j.open(ctx, options)
	if err != nil {
		return nil, "", explainOpening(j.config, options, err)
	}
	defer closePool(ctx, closer, j.logger)
	m.SetReady(true)
	stopFollowing := j.file.follow(cmd, file, m, func(next manifest.File) error { return a.SetBackends(next.Config.Backends) }, nil)
	defer stopFollowing()
	stopShowing := j.tracker.Show(cmd.Name(), cmd.ErrOrStderr(), j.logger)
	defer stopShowing()
	return j.announce(ctx, a)
}

// open neither imports the pool nor asks a gateway for anything if the job is read-only.
func (j *job) open(ctx context.Context, options admin.Options) (_ *admin.Admin, closer func(context.Context) error, _ error) {
	config := *cmp.Or(j.sought, &j.config)
	if j.readOnly {
		a, err := admin.Open(ctx, config, admin.ReadOnly(options))
		if err != nil {
			return nil, nil, err
		}
		return a, a.Close, nil
	}
	p, err := open.Pool(ctx, config, options, showImport(j.logger))
	if err != nil {
		return nil, nil, err
	}
	return p.Admin, p.Close, nil
}

func writeReport(path string, report any, failure error) error {
	data, err := shortReport(report, failure)
	if err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o600)
}

// shortReport keeps the report's counts, and as much of its warnings and of the error as fits.
func shortReport(report any, failure error) ([]byte, error) {
	var short struct {
		Error  string                     `json:"error,omitempty"`
		Report map[string]json.RawMessage `json:"report,omitempty"`
	}
	data, err := json.Marshal(report)
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(data, &short.Report); err != nil {
		return nil, err
	}
	var lists struct{ Warnings []json.RawMessage }
	if err := json.Unmarshal(data, &lists); err != nil {
		return nil, err
	}
	for name, value := range short.Report {
		if value[0] == '[' || value[0] == '{' {
			delete(short.Report, name)
		}
	}
	for kept := range lists.Warnings {
		warnings, err := json.Marshal(lists.Warnings[:kept+1])
		if err != nil || len(warnings) > maxReportSize/2 {
			break
		}
		short.Report["warnings"] = warnings
	}
	for limit := maxReportSize; ; limit /= 2 {
		if failure != nil {
			short.Error = fmt.Sprintf("%.*s", limit, failure.Error())
		}
		if data, err = json.Marshal(short); err != nil {
			return nil, err
		}
		data = terminal.Escape(data)
		if len(data) < maxReportSize || limit == 0 {
			return data, nil
		}
	}
}
