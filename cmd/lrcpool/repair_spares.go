package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/lrcpool/lrcpool/internal/cli/terminal"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

// repairWithSpares repairs, and then puts spares in the place of lost members, each
// filled before the next. The result has the counts of the last repair.
func (j *job) repairWithSpares(ctx context.Context, a *admin.Admin, options repair.Options, result *repairResult) (summary string, _ error) {
	for {
		var repairErr error
		result.Report, repairErr = repair.Run(ctx, a, options)
		summary += summariseRepair(result.Report)
		// A scheduler keeps its own watch on the members.
		if j.note.Scheduler != "" || j.worker > 0 || options.PendingOnly || ctx.Err() != nil {
			return summary, repairErr
		}
		swap, due, waiting, err := maintain.DecideAfterRepair(ctx, a, &j.spec, options.Group)
		if err != nil || !due {
			for _, member := range waiting {
				summary += terminal.Linef("A spare can take the place of %s once repairs have found it lost for spec.repair.replaceAfter, or now with --replace-after 0.", member)
			}
			return summary, errors.Join(repairErr, err)
		}
		if err := swap.Apply(ctx, a); err != nil {
			return summary, errors.Join(repairErr, fmt.Errorf("spare %s could not take the place of %s: %w", swap.Spare, swap.Lost, err))
		}
		j.logger.Warn("a member has been replaced", "member", swap.Lost.String(), "by", swap.Spare.String())
		result.Replaced = append(result.Replaced, swap.Lost.String())
		summary += terminal.Linef("The spare %s takes the place of %s.", swap.Spare, swap.Lost)
	}
}
