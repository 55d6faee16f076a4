package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// addSchedulerFlags adds those of maintain.Order.Args, which are not for users.
func (j *job) addSchedulerFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&j.note.Scheduler, "scheduler", "", "who ordered the job")
	flags.Int64Var(&j.decided, "decided", 0, "since when, in Unix milliseconds, another's run makes it needless")
	flags.Lookup("scheduler").Hidden, flags.Lookup("decided").Hidden = true, true
}

// describe tells from the command line which task the job does. A kind has its command's name.
func (j *job) describe(cmd *cobra.Command) {
	given := func(name string) string {
		if flag := cmd.Flag(name); flag != nil && flag.Value.String() != flag.DefValue {
			return flag.Value.String()
		}
		return ""
	}
	j.note.Kind = strings.ToUpper(cmd.Name()[:1]) + cmd.Name()[1:]
	if given("pending") != "" {
		j.note.Kind = string(v1alpha1.TaskCatchUp)
	}
	j.note.Target, j.note.Slice = cmp.Or(given("group"), given("source")), given("cycle") != ""
}

// announce does the work, and shows that on the members. The report is nil if another process has done it.
func (j *job) announce(ctx context.Context, a *admin.Admin) (report any, summary string, err error) {
	if j.readOnly {
		return j.work(ctx, a)
	}
	if j.note.Kind == string(v1alpha1.TaskEncode) {
		copied := fn.Filter(j.config.Sources, func(source pool.Source) bool { return j.note.Target == "" || source.Name == j.note.Target })
		j.note.Sources = fn.Map(copied, func(source pool.Source) string { return maintain.Digest(source) })
	}
	announcement := maintain.Announcement{Pool: a.Pool, Note: j.note, Decided: time.UnixMilli(j.decided), Tracker: j.tracker, Logger: j.logger}
	waitErr := announcement.Run(ctx, func() maintain.WorkerReport {
		report, summary, err = j.work(ctx, a)
		return workerReport(report, err)
	})
	return report, summary, cmp.Or(waitErr, err)
}

// workerReport is what the operator would read from a pod.
func workerReport(report any, failure error) (short maintain.WorkerReport) {
	data, err := shortReport(report, failure)
	if err == nil {
		err = json.Unmarshal(data, &short)
	}
	if err != nil {
		short.Error = errors.Join(failure, err).Error()
	}
	return short
}
