package admin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/blobs"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/log"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/engine/rows"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// Health is a pool's state.
type Health struct {
	ID    string
	Epoch uint64
	// Code is the one that new data gets.
	Code *coder.Code
	// Members are in the order of their positions, among which a reshape may leave gaps.
	Members []MemberHealth
	Former  []FormerMember
	// Reshape is nil unless one is under way.
	Reshape *Reshape
	// Readable: the log can be read, and so can every complete object.
	Readable bool
	// Writable: a PUT of any size can succeed. A pool that is not writable may still take deletes, and a warning then says so.
	Writable bool
	// Tolerance is how many more losses the log, and every object that is not lost, are sure to survive.
	Tolerance int
	// Incomplete counts the blobs that some member lacks or has damaged. A pack of small objects is one.
	Incomplete int
	// Lost counts the keys that cannot be decoded even with every member up, and LostNames names the first few.
	Lost      int
	LostNames []string
	// Warnings stay the same for as long as their causes do.
	Warnings []string
	// LastScrub is when scrubs had last been through every blob, and OldestVerification when
	// the copy that has waited longest was read. Both are zero until all have been.
	LastScrub, OldestVerification time.Time
	// HasLifecycleRules is set if some bucket does.
	HasLifecycleRules bool
	// Usage is as of the log's last entry, or nil if the log cannot be read.
	Usage *format.Usage
	// Buckets has what each holds, by its name. It is nil if some cannot be read.
	Buckets map[string]state.Contents
}

const (
	// namedLosses is how many lost objects Health names.
	namedLosses = 5
	// inspectedBlobs bounds the rows that it reads of one kind.
	inspectedBlobs = 20_000
	// More than calmTakeovers within takeoverWindow are a contest.
	calmTakeovers, takeoverWindow = 20, 5 * time.Minute
	// Garbage is overdue when it could have been deleted for so long. Three collections are due in that time by default.
	overdueAfter = 10 * 24 * time.Hour
)

// Health tries every member: it lists, reads and writes. It takes no ballot, and no longer than ctx and the member timeout allow.
func (a *Admin) Health(ctx context.Context) Health { return examine(ctx, a.Engine).health(ctx) }

func (e *examination) health(ctx context.Context) Health {
	health := e.judge(ctx)
	if e.view != nil {
		health.LastScrub, health.OldestVerification = notes.LastVerified(ctx, e.Pool, e.view)
	}
	return health
}

// judge makes no request but for rows.
func (e *examination) judge(ctx context.Context) Health {
	set := e.set()
	health := Health{ID: set.Descriptor.Pool, Epoch: set.Descriptor.Epoch, Code: set.Target.Code, Members: fn.Map(set.Members, e.describe)}
	if e.view == nil {
		// With too few witnesses, the members' states say it all.
		if errors.Is(e.err, log.ErrRolledBack) || e.meets(e.voters.ReadQuorum(), (*report).isWitness) {
			health.Warnings = []string{"the log cannot be read: " + e.err.Error()}
		}
		return health
	}
	health.Readable = e.meets(e.voters.ReadQuorum(), (*report).isWitness) && e.decodes(e.holding())
	commits := e.meets(e.voters.Quorum(), (*report).takesEntries)
	health.Writable = commits && e.takesBlobs()
	health.Reshape = ReshapeOf(set, e.totals)
	health.Incomplete, health.Usage = int(e.totals.Incomplete), usage(e.Blobs, e.view, e.totals)
	ruled, _ := e.view.BucketsWith(ctx, state.Lifecycle) // the next probe reads them again
	health.HasLifecycleRules = len(ruled) > 0
	health.Buckets = bucketContents(ctx, e.view)

	found := readDefects(ctx, e)
	health.Tolerance = e.tolerance(found)
	health.Lost, health.LostNames = found.losses()
	health.Former = e.formerMembers(found)

	if commits && !health.Writable {
		health.Warnings = append(health.Warnings, "too few members take new data, so PUTs may fail; deletes go on")
	}
	if health.Writable && e.needsTemporary() {
		health.Warnings = append(health.Warnings, "too few members are in reach for the code, so new objects are written by temporary layouts, "+
			"which survive one more loss until repair recodes them")
	}
	health.Warnings = slices.Concat(health.Warnings, e.memberWarnings(), e.logWarnings(ctx))
	return health
}

func bucketContents(ctx context.Context, v *log.View) map[string]state.Contents {
	contents := map[string]state.Contents{}
	for cursor := v.Buckets(); ; {
		name, bucket, err := cursor.Next(ctx)
		if err != nil {
			return nil
		}
		if bucket == nil {
			return contents
		}
		contents[name] = bucket.Contents
	}
}

// takesBlobs holds if the target layout can be written, or so many members are away that a temporary one is.
func (e *examination) takesBlobs() bool {
	target := e.set().Target
	need := target.WriteQuorum()
	if e.needsTemporary() {
		need = target.TemporaryQuorum()
	}
	return e.where((*report).takesShards).And(target.Positions).Count() >= need
}

func (e *examination) needsTemporary() bool {
	target := e.set().Target
	return e.where(func(r *report) bool { return r.status.Joined() }).And(target.Positions).Count() < target.WriteQuorum()
}

// tolerance is that of the log or of the weakest blob.
func (e *examination) tolerance(found defects) int {
	set, least := e.set(), math.MaxInt
	withLog := fn.Filter(e.voters.Members(), func(m *members.Member) bool { return e.reports[m].hasWholeLog() })
	for _, voters := range e.voters {
		least = min(least, voters.Count(withLog)-voters.ReadQuorum())
	}
	// A member that lacks some of the log may have gone back in time, and then lacks shards that no row knows of.
	sound := e.holding().And(e.where(func(r *report) bool { return r.hasWholeLog() && !r.lostShards }))
	for p := range found.patterns {
		layout, err := set.Layout(p.layout)
		if err != nil || found.unreadTemporary {
			return 0
		}
		least = min(least, layout.Tolerance(sound.Without(p.defective)))
	}
	return max(0, least)
}

// A pattern is a layout, and the members that some blob of it needs repair on.
type pattern struct {
	layout    format.LayoutID
	defective format.Positions
}

// defects is what the rows of defective blobs show.
type defects struct {
	// patterns has those of complete blobs too. unreadTemporary is set if it may lack one of a temporary layout.
	patterns        map[pattern]bool
	unreadTemporary bool
	lost            map[state.Key]bool
	// unnamed counts the lost blobs whose keys were not read.
	unnamed int64
}

// readDefects errs on the safe side for the rows that it does not get to.
func readDefects(ctx context.Context, e *examination) defects {
	d := defects{patterns: map[pattern]bool{}, lost: map[state.Key]bool{}, unnamed: e.totals.Lost}
	var incomplete, temporary int64
	for b, err := range e.view.Defective(ctx) {
		if err != nil || incomplete+int64(len(d.lost)) >= inspectedBlobs {
			break
		}
		temporary += int64(fn.Indicator(b.Layout.IsTemporary()))
		if b.Lost {
			d.nameHolders(ctx, e.view, b)
			continue
		}
		d.patterns[pattern{b.Layout, b.Defective()}] = true
		incomplete++
	}
	var unread format.Positions
	if incomplete < e.totals.Incomplete {
		unread = e.set().Where(func(m *members.Member) bool { return e.totals.Behind[m.Position] > 0 })
	}
	for _, layout := range e.layouts() {
		d.patterns[pattern{layout, unread}] = true
		temporary -= e.totals.ByCode[layout.Code].Temporary
	}
	d.unreadTemporary = temporary < 0
	return d
}

func (d *defects) nameHolders(ctx context.Context, v *log.View, b *state.Blob) {
	for key, err := range v.Holders(ctx, b.ID) {
		if err != nil {
			return
		}
		d.lost[key] = true
	}
	d.unnamed--
}

// losses gives the names with Go's escapes.
func (d defects) losses() (count int, names []string) {
	names = fn.Map(slices.Collect(maps.Keys(d.lost)), func(key state.Key) string {
		quoted := strconv.Quote(key.String())
		return quoted[1 : len(quoted)-1]
	})
	slices.Sort(names)
	return len(names) + int(d.unnamed), names[:min(len(names), namedLosses)]
}

// Usage is given a view's totals. It has what the members hold when all are complete, but for orphans and the padding of each blob's last stripe.
func (a *Admin) Usage(v *log.View, t state.Totals) *format.Usage { return usage(a.Blobs, v, t) }

func usage(b *blobs.Blobs, v *log.View, t state.Totals) *format.Usage {
	set, n := v.Set(), len(v.Set().Members)
	coded := func(code int, bytes int64) int64 { return b.StoredSize(set, format.LayoutID{Code: code}, bytes) }
	inUse, trash := int64(0), int64(n)*t.TrashedCopyBytes
	for code, counts := range t.ByCode {
		inUse += coded(code, counts.Bytes)
		trash += coded(code, counts.TrashedBytes)
	}
	copies := int64(n) * (rows.Totals(v.Checkpoint.Runs...).Size + v.TailBytes())
	return &format.Usage{
		Objects: t.Objects, Bytes: t.Bytes, Noncurrent: t.Noncurrent, NoncurrentBytes: t.NoncurrentBytes, Packed: t.Packed, Time: v.Time(),
		StoredBytes: inUse + copies + trash, GarbageBytes: coded(set.Descriptor.Target, t.DeadBytes) + trash,
	}
}

// memberWarnings names the first member that has each fault.
func (e *examination) memberWarnings() (warnings []string) {
	bare := e.set().At(e.where(func(r *report) bool { return r.bare }))
	if len(bare) > 0 {
		warnings = append(warnings, fmt.Sprintf("%s has given up its ballast, the room that is kept for deletes, and gets no new data; "+
			"give it more space, or delete objects and run \"lrcpool collect\"", bare[0]))
	}
	unlisted := e.set().At(e.where(func(r *report) bool { return r.gapsErr != nil }))
	if len(unlisted) > 0 {
		warnings = append(warnings, fmt.Sprintf("%s does not list its copy of the log in time, so the tolerance does not count on it; "+
			"if it keeps versions, a collection removes the delete markers that slow it", unlisted[0]))
	}
	return warnings
}

func (e *examination) logWarnings(ctx context.Context) (warnings []string) {
	v, now := e.view, e.Pool.Now()
	if e.upkeep.Halted != "" {
		warnings = append(warnings, "nothing is being deleted: "+e.upkeep.Halted)
	}
	if v.Checkpoint.Former != nil {
		warnings = append(warnings, "a change of members is half done, so the log needs a quorum of the former members too; \"lrcpool repair\" finishes it")
	}
	if v.Takeovers(now.Add(-takeoverWindow)) > calmTakeovers {
		warnings = append(warnings, "processes keep taking the lead from each other, which slows every request; let gateways and jobs reach the gateways")
	}
	oldest := oldestGarbage(ctx, v)
	if oldest != nil && now.Sub(time.UnixMilli(oldest.Time)) > v.Descriptor().Grace()+overdueAfter {
		holders := "the members"
		if !oldest.Cleared.Empty() {
			holders = fmt.Sprint(v.Set().At(v.Set().All().Without(oldest.Cleared)), ", which did not take deletes")
		}
		warnings = append(warnings, fmt.Sprintf("garbage from %s is still on %s; \"lrcpool collect\" deletes it, or says what it waits for",
			time.UnixMilli(oldest.Time).UTC().Format(time.DateOnly), holders))
	}
	return warnings
}

func oldestGarbage(ctx context.Context, v *log.View) *state.Trash {
	cursor := v.Trash()
	for range inspectedBlobs {
		_, trash, _ := cursor.Next(ctx) // a table that cannot be read shows as a gap
		if trash == nil {
			break
		}
		if !trash.Deleted {
			return trash
		}
	}
	return nil
}
