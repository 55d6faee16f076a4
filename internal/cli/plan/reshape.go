package plan

import (
	"fmt"
	"io"
	"slices"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// A Change is a pool, and the members that a reshape would give it.
type Change struct {
	Before, After *members.Set
	Totals        state.Totals
	Fills         state.Fills
	// Tolerance is the pool's now. Accepted is what a weaker shape may have.
	Tolerance, Accepted int
	// ExtraBytes bounds the old copies, before coding.
	ExtraBytes int64
	// Sites have prices, and end with Outside. JobsSite may be empty.
	Sites    []Site
	JobsSite string
}

// Forecast is what is left to do of a Change. It leaves out the trash, checksums and listings.
type Forecast struct {
	From string `json:"from"`
	To   string `json:"to"`
	// Blobs of so many Bytes before coding move to the new code.
	Blobs int64 `json:"blobsToMove"`
	Bytes int64 `json:"bytesToMove"`
	// Shards of FillBytes are made for members that are added or empty, and of DrainBytes copied to members' successors.
	FillBytes  int64 `json:"bytesToFill"`
	DrainBytes int64 `json:"bytesToDrain"`
	// ExtraBytes is the most that old copies take on the members. They have to wait out so many GracePeriods in turn.
	ExtraBytes   int64 `json:"extraBytes"`
	GracePeriods int64 `json:"gracePeriods"`
	Tolerance    struct {
		Before int `json:"before"`
		During int `json:"during"`
		After  int `json:"after"`
	} `json:"tolerance"`
	// Weakening is set if the new shape needs an acceptance, which it may have.
	Weakening string `json:"weakening,omitempty"`
	Accepted  bool   `json:"accepted"`
	JobsSite  string `json:"jobsSite"`
	// Dollars is what the work costs, at all the Backends.
	Dollars  float64       `json:"dollars"`
	Backends []BackendCost `json:"backends"`
}

// BackendCost is one site's part of a Forecast.
type BackendCost struct {
	Site
	Work    Usage   `json:"work"`
	Dollars float64 `json:"dollars"`
	// The others are for blobs at rest.
	BytesBefore   int64   `json:"storedBytesBefore"`
	BytesAfter    int64   `json:"storedBytesAfter"`
	MonthlyBefore float64 `json:"monthlyDollarsBefore"`
	MonthlyAfter  float64 `json:"monthlyDollarsAfter"`
}

// A forecaster adds up the work. Its steps have a position for each site.
type forecaster struct {
	Change
	Forecast
	steps        steps
	work, stored load
}

// Foresee makes no request.
func (c Change) Foresee() (Forecast, error) {
	f := &forecaster{Change: c}
	l := &layout{Report: &Report{Bill: &Bill{Sites: c.Sites}}, siteOf: format.FirstPositions(len(c.Sites)).List()}
	f.steps = steps{layout: l, at: slices.IndexFunc(c.Sites, func(s Site) bool { return s.Name == c.JobsSite })}
	if f.steps.at < 0 {
		f.steps.at = l.centre(f.sitesOf(c.After.At(c.After.Target.Positions)), len(c.Sites)-1)
	}
	for id, counts := range c.Totals.ByCode {
		if err := f.add(format.LayoutID{Code: id}, counts); err != nil {
			return Forecast{}, err
		}
	}
	f.judge()
	f.price()
	return f.Forecast, nil
}

func (f *forecaster) sitesOf(some []*members.Member) []int {
	return fn.Map(some, func(m *members.Member) int {
		return slices.IndexFunc(f.Sites, func(s Site) bool { return s.Name == m.Backend })
	})
}

// shards is one member's part of some blobs.
func shards(l *members.Layout, blobs, bytes int64) holding {
	return holding{float64(blobs), float64(bytes) / float64(max(1, blobs)) / float64(l.Code.K())}
}

func (f *forecaster) read(from []*members.Member, h holding) {
	f.work = f.work.plus(h.count, f.steps.ask(f.sitesOf(from), Usage{Gets: 1, Read: h.size}))
}

func (f *forecaster) write(to []*members.Member, h holding) {
	f.work = f.work.plus(h.count, f.steps.ask(f.sitesOf(to), Usage{Puts: 1, Written: h.size}))
}

func (f *forecaster) keep(set *members.Set, l *members.Layout, h holding) load {
	return f.steps.keep(f.sitesOf(set.At(l.Positions)), stock{size: h.size, live: h.count})
}

// add counts the work on the blobs of one code.
func (f *forecaster) add(id format.LayoutID, counts state.CodeTotals) error {
	before, err := f.Before.Layout(id)
	if err != nil || counts.Blobs == 0 {
		return err
	}
	after, err := f.After.Layout(id)
	if err != nil {
		return err
	}
	old, target := shards(before, counts.Blobs, counts.Bytes), f.After.Target
	f.stored = f.stored.plus(1, f.keep(f.Before, before, old))
	if id != target.ID {
		f.Blobs += counts.Blobs
		f.Bytes += counts.Bytes
		f.read(f.Before.At(format.PositionsIn(before.Code.DataPositions())), old)
		f.write(f.After.At(target.Positions), shards(target, counts.Blobs, counts.Bytes))
		// Each move is committed.
		f.write(f.After.Members, holding{old.count, entryBytes + rowsPerMove*rowBytes})
		f.work = f.work.plus(old.count, f.steps.ask(f.sitesOf(f.After.Members[:f.After.Quorum()]), Usage{Lists: 1}))
		f.Forecast.ExtraBytes += counts.Bytes * int64(before.Code.N()) / int64(before.Code.K())
	}
	return f.fill(after, old)
}

// fill gives shards to those of a layout's members that lack them.
func (f *forecaster) fill(l *members.Layout, h holding) error {
	var empty format.Positions
	for _, m := range f.After.At(l.Positions) {
		former, fill := f.Before.Member(m.Position), f.Fills[m.Position]
		isReplaced := former != nil && former.Location != m.Location
		switch {
		case isReplaced && former.InService() && !fill.Refilling, !isReplaced && len(fill.Drained) > 0:
			f.read([]*members.Member{f.After.Predecessor(m.Position)}, h)
			f.write([]*members.Member{m}, h)
			f.DrainBytes += int64(h.count * h.size)
		case isReplaced || former == nil || fill.Refilling:
			empty.Add(m.Position)
		}
	}
	if empty.Empty() {
		return nil
	}
	recovery, err := l.Code.Recovery(empty.List(), l.Positions.Without(empty).List())
	if err != nil {
		return fmt.Errorf("too few members would be left to fill the new ones: %w", err)
	}
	f.read(f.After.At(format.PositionsIn(recovery.Inputs())), h)
	f.write(f.After.At(empty), h)
	f.FillBytes += int64(h.count*h.size) * int64(empty.Count())
	return nil
}

func (f *forecaster) judge() {
	describe := func(l *members.Layout) string { return fmt.Sprintf("[%d, %d, %d]", l.Code.N(), l.Code.K(), l.Code.D()) }
	f.From, f.To = describe(f.Before.Target), describe(f.After.Target)
	t := &f.Forecast.Tolerance
	t.Before, t.After = f.Change.Tolerance, f.After.Target.Code.D()-1
	t.During = min(t.Before, t.After)
	f.Forecast.Accepted = true
	if w := admin.Weakens(f.Before, f.After); w != nil && (f.From != f.To || f.Before.Target.ID != f.After.Target.ID) {
		f.Weakening, f.Forecast.Accepted = w.Harm(), f.Change.Accepted == w.After
	}
	if f.Bytes > 0 {
		f.GracePeriods = (f.Bytes-1)/f.Change.ExtraBytes + 1
		f.Forecast.ExtraBytes = int64(float64(f.Forecast.ExtraBytes) * min(1, float64(f.Change.ExtraBytes)/float64(f.Bytes)))
	}
}

func (f *forecaster) price() {
	none := make(load, len(f.Sites))
	work, before := none.plus(1, f.work), none.plus(1, f.stored)
	after := f.keep(f.After, f.After.Target, shards(f.After.Target, f.Totals.Blobs, f.Totals.BlobBytes))
	f.Forecast.JobsSite = f.Sites[f.steps.at].Name
	for i, site := range f.Sites {
		if work[i] == (Usage{}) && before[i].held+after[i].held == 0 {
			continue
		}
		cost := BackendCost{
			Site: site, Work: work[i], Dollars: site.Prices.work(work[i]), BytesBefore: int64(before[i].held), BytesAfter: int64(after[i].held),
			MonthlyBefore: site.Prices.storage(before[i]), MonthlyAfter: site.Prices.storage(after[i]),
		}
		f.Backends, f.Dollars = append(f.Backends, cost), f.Dollars+cost.Dollars
	}
}

// WriteText prints the forecast for a person.
func (f Forecast) WriteText(out io.Writer) error {
	w, size := newTable(out), func(bytes int64) string { return inBytes(float64(bytes)) }
	fmt.Fprintf(w, "Code\t%s now, %s after\n", f.From, f.To)
	fmt.Fprintf(w, "To move\t%s in %s\n", size(f.Bytes), count(int(f.Blobs), "blob"))
	fmt.Fprintf(w, "To fill\t%s of new shards, and %s copied from members that are replaced\n", size(f.FillBytes), size(f.DrainBytes))
	fmt.Fprintf(w, "Extra space\t%s of old copies at most, for %s\n", size(f.ExtraBytes), count(int(f.GracePeriods), "grace period"))
	fmt.Fprintf(w, "Tolerance\t%d before, %d during, %d after\n", f.Tolerance.Before, f.Tolerance.During, f.Tolerance.After)
	switch {
	case f.Weakening == "":
		fmt.Fprint(w, "Acceptance\tnot needed\n")
	case f.Accepted:
		fmt.Fprintf(w, "Acceptance\tgiven: %s\n", f.Weakening)
	default:
		fmt.Fprintf(w, "Acceptance\tNEEDED: %s; give --accept-tolerance %d\n", f.Weakening, f.Tolerance.After)
	}
	fmt.Fprintf(w, "Cost\t%s for requests and traffic, with --jobs-at %s\n", dollars(f.Dollars), f.JobsSite)
	fmt.Fprint(w, "\nBackend\tprices\tread\twritten\tsent out\tcost\tstored\ta month of that\n")
	for _, b := range f.Backends {
		fmt.Fprintf(w, "  %s\t%s\t%s\t%s\t%s\t%s\t%s to %s\t%s to %s\n", b.Name, b.priceSource(), inBytes(b.Work.Read), inBytes(b.Work.Written),
			inBytes(b.Work.Traffic), dollars(b.Dollars), size(b.BytesBefore), size(b.BytesAfter), dollars(b.MonthlyBefore), dollars(b.MonthlyAfter))
	}
	fmt.Fprint(w, "\nThat leaves out free allowances, the storage of old copies, and any charge for deleting them early. Nothing was changed.\n")
	return w.Flush()
}
