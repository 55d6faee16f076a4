package importer

import (
	"context"
	"fmt"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// Finish sends an imported pool's old records to the trash, after which the old shards that no row names are orphans.
// If it is too early for that it says why, and can be called again. It does nothing for any other pool.
func Finish(ctx context.Context, a *admin.Admin) (waiting string, _ error) {
	v, err := a.Log.Committed(ctx)
	if err != nil {
		return "", err
	}
	upkeep, err := v.Upkeep(ctx)
	if err != nil || !upkeep.OldRecords {
		return "", err
	}
	for _, obstacle := range []func(context.Context, *admin.Admin, *log.View) (string, error){incompleteMember, undecodableBlob} {
		waiting, err = obstacle(ctx, a, v)
		if waiting != "" || err != nil {
			return waiting, err
		}
	}
	all := v.Voters.Members()
	if err := publish(ctx, a, v, members.Any(len(all))); err != nil {
		return "", err
	}
	mended := members.Tell(ctx, all, func(ctx context.Context, m *members.Member) error {
		_, err := a.Log.Mend(ctx, v, m)
		return err
	})
	if err := members.FirstFailure(mended); err != nil {
		return "", err
	}
	_, err = a.Log.Do(ctx, state.Command{Discard: &state.Discard{OldRecords: true}})
	return "", err
}

// incompleteMember names one of which the blobs' rows do not say what it lacks.
func incompleteMember(ctx context.Context, a *admin.Admin, v *log.View) (string, error) {
	fills, err := v.Fills(ctx)
	if err != nil {
		return "", err
	}
	all := v.Set().Members
	for _, m := range all {
		if fills[m.Position].Refilling {
			return fmt.Sprintf("%s has not been refilled", m), nil
		}
	}
	for i, status := range a.Pool.CheckAll(ctx, all) {
		if !status.Witness || !fills[all[i].Position].Covers(status.Terms) {
			return fmt.Sprintf("%s is away, or has not been refilled", all[i]), nil
		}
	}
	return "", nil
}

// undecodableBlob names an imported object that may be lost. Only the old records say where its predecessor's bytes are.
func undecodableBlob(ctx context.Context, _ *admin.Admin, v *log.View) (string, error) {
	for b, err := range v.Defective(ctx) {
		if err != nil {
			return "", err
		}
		if b.Imported == "" || !b.Lost && v.Set().Decodes(b.Layout, v.Set().All().Without(b.Defective())) {
			continue
		}
		for k, err := range v.Holders(ctx, b.ID) {
			return fmt.Sprintf("%q cannot be decoded; salvage an older version if you need one, and then overwrite or delete it", k), err
		}
	}
	return "", nil
}

// publish gives the view's descriptor to the members in reach, and fails unless those that then list it meet the need.
func publish(ctx context.Context, a *admin.Admin, v *log.View, need members.Need) error {
	all := v.Voters.Members()
	has := func(m *members.Member) bool { return slices.Contains(m.Status().Control.Epochs, v.Descriptor().Mark()) }
	lacking := fn.Filter(all, func(m *members.Member) bool { return m.InService() && !has(m) })
	var cause error
	if len(lacking) > 0 {
		cause = a.Publish(ctx, v, lacking)
		a.Pool.CheckAll(ctx, lacking)
	}
	if holders := fn.Filter(all, has); !need.Met(holders) {
		return members.Short(ctx, need, holders, cause)
	}
	return nil
}
