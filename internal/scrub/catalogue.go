package scrub

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/register"
)

// checkCatalogue counts the uses of packs and tables. On the way it brings back the buckets of
// dead encoders, and after a whole walk it finds the packs that no member has.
func (m *scrubber) checkCatalogue(ctx context.Context, whole bool) (*catalogue.Tree, error) {
	t, err := m.store.Catalogue.Read(ctx)
	if err != nil {
		return nil, err
	}
	buckets, unmet := map[string]bool{}, map[uint64]bool{}
	err = m.countUses(ctx, t, func(table uint64, e catalogue.Entry) {
		if bucket, _ := e.Key.Object(); m.packs[table] != nil && !m.options.DryRun {
			buckets[bucket] = true
		}
		if whole && e.Size > 0 && m.packs[e.Pack] == nil && m.owns(format.NumberedKey(format.PackSpace, e.Pack).Dir()) {
			unmet[e.Pack] = true
		}
	})
	if lost, ok := errors.AsType[catalogue.TableError](err); ok && m.tableIsLost(ctx, lost) {
		if !m.options.ForgetLostTables || m.options.DryRun {
			return nil, fmt.Errorf("no member has a good copy of the table of the packed objects up to %q; restore it from a backup, "+
				"or give those objects up with \"lrcpool collect --forget-lost-tables\": %w", lost.Last.String(), err)
		}
		m.Pool.Options.Logger.Error("the packed objects of a lost table are given up", "last", lost.Last.String())
		if err = m.store.Catalogue.Forget(ctx, lost); err == nil {
			return m.checkCatalogue(ctx, whole)
		}
	}
	for _, bucket := range slices.Sorted(maps.Keys(buckets)) {
		if err == nil {
			err = m.store.KeepBucket(ctx, bucket)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(unmet)) {
		if err == nil {
			err = m.requirePack(ctx, format.NumberedKey(format.PackSpace, id))
		}
	}
	return t, err
}

// tableIsLost needs every member's word.
func (m *scrubber) tableIsLost(ctx context.Context, table catalogue.TableError) bool {
	h, err := m.Registers.SurveyKey(ctx, m.View, format.NumberedKey(format.TableSpace, table.ID).Dir())
	return err == nil && h.Answered == m.View.All() &&
		!slices.ContainsFunc(h.Versions, func(v *register.Version) bool { return !v.Live() || !m.Registers.Garbled(ctx, h, v) })
}

// requirePack is for a pack that the walk did not meet, mostly because it is new. Backups may have a root without its packs.
func (m *scrubber) requirePack(ctx context.Context, pack format.Key) error {
	if h, err := m.Registers.Newest(ctx, pack.Dir()); err != nil || h.Live() {
		return err
	}
	keys, err := m.store.Catalogue.Dependents(ctx, pack.Dir())
	for _, k := range keys {
		m.Fail(k.String(), fmt.Errorf("it is in %s, which the members lack; overwrite or delete it", pack))
	}
	return err
}
