package maintain

import (
	"fmt"
	"math"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/jobs/collect"
)

// PurgeWarnings says if collections are too rare to keep collect.purgeWithin. That is no
// fault of the spec: the field has a default, which a sound schedule may be too slow for.
func PurgeWarnings(p *v1alpha1.LRCPool) []string {
	schedule, err := collectSchedule(p)
	if err != nil || p.Status.Format < format.Log {
		return nil
	}
	within, grace, interval := collect.DefaultPurgeWithin, gracePeriod(&p.Spec), longestInterval(schedule)
	if set := p.Spec.Collect.PurgeWithin; set != nil {
		within = set.Duration
	}
	// A pack is due after half of the time. The grace period and four collections take the rest.
	needed := 2 * (grace.Hours() + 4*interval.Hours())
	if within.Hours() >= needed {
		return nil
	}
	return []string{fmt.Sprintf("deleted objects may stay in packs for longer than spec.collect.purgeWithin, %s, with a grace period of %s and up to %s "+
		"between collections; raise it to %.0fh, or shorten spec.collect.schedule or spec.scrub.gracePeriod", within, grace, interval, math.Ceil(needed))}
}

// longestInterval looks at a schedule's runs from a fixed day, so that the status does not change with the date.
func longestInterval(schedule cron.Schedule) (longest time.Duration) {
	if every, ok := schedule.(cron.ConstantDelaySchedule); ok {
		return every.Delay
	}
	const years, runs = 8, 2000
	first := schedule.Next(time.Unix(0, 0))
	for i, run := 0, first; i < runs && run.Year() < first.Year()+years; i++ {
		next := schedule.Next(run)
		longest, run = max(longest, next.Sub(run)), next
	}
	return longest
}
