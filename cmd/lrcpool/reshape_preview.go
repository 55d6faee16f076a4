package main

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/reshape"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// preview is the work of --dry-run.
func (j *reshapeJob) preview(ctx context.Context, cmd *cobra.Command, a *admin.Admin) (any, string, error) {
	v, err := a.Log.Look(ctx)
	if err != nil {
		return nil, "", err
	}
	c := plan.Change{Before: v.Set(), After: v.Set(), Tolerance: a.Health(ctx).Tolerance, Accepted: j.config.AcceptTolerance, JobsSite: j.prices.bill.JobsSite}
	if !j.noEdit {
		c.After, err = a.Preview(c.Before, j.config)
		if err != nil {
			return nil, "", blame(err)
		}
	}
	c.Totals, err = v.Totals(ctx)
	if err != nil {
		return nil, "", err
	}
	c.Fills, err = v.Fills(ctx)
	if err != nil {
		return nil, "", err
	}
	c.ExtraBytes = cmp.Or(int64(j.extraSpace), reshape.ExtraBytes(c.Totals.BlobBytes))
	// The descriptor has every backend that a member has ever had.
	backends := slices.Clone(j.config.Backends)
	for _, recorded := range c.After.Descriptor.Backends {
		if _, listed := j.config.Backend(recorded.Name); !listed {
			backends = append(backends, pool.Backend{Name: recorded.Name, Endpoint: recorded.Endpoint})
		}
	}
	c.Sites = append(fn.Map(backends, func(b pool.Backend) plan.Site { return plan.Site{Name: b.Name} }), plan.Site{Name: plan.Outside})
	if err := j.prices.price(cmd, c.Sites, backends); err != nil {
		return nil, "", invalid(err)
	}
	if err := checkMachines("jobs-at", c.JobsSite, c.Sites); err != nil {
		return nil, "", invalid(err)
	}
	forecast, err := c.Foresee()
	if err != nil {
		return nil, "", invalid(err)
	}
	var text strings.Builder
	err = forecast.WriteText(&text)
	return forecast, text.String(), err
}
