package plan

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/lrcpool/lrcpool/internal/fn"
)

// WriteBill prints the report's Bill for a person.
func (r *Report) WriteBill(out io.Writer) error {
	w, b := newTable(out), r.Bill
	fmt.Fprintf(w, "Pool: %s. A [%d, %d, %d] code at %s.\n", b.Pool, r.N, r.K, r.D, count(len(b.Sites)-1, "site"))
	fmt.Fprintf(w, "Data: %s in %s objects of %s. Each month %.6g%% are replaced and %.6g%% are read.\n",
		inBytes(b.Workload.Stored), inUnits(b.Workload.Objects), inBytes(b.Workload.meanSize()), 100*b.Workload.Writes, 100*b.Workload.Reads)
	fmt.Fprintf(w, "Machines: --gateway-at %s --jobs-at %s\n", b.GatewaySite, b.JobsSite)
	b.writeSites(w)
	b.writeCosts(w)
	except, joint := "", ", except"
	for _, sizes := range b.Except {
		except, joint = fmt.Sprintf("%s%s from %s to %s", except, joint, inBytes(sizes[0]), inBytes(sizes[1])), " and"
	}
	fmt.Fprintf(w, "\nThree copies are cheaper %s%s.\n", map[string]string{
		always: "at every object size", never: "at no object size", below: "below a mean object size of " + inBytes(b.BreakEven),
	}[b.CopiesCheaper], except)

	fmt.Fprint(w, "\nThis code makes\tPUTs\tLISTs\tGETs\tbetween sites\n")
	for _, kind := range append(b.work(), work{"", "a repair", func(c Cost) Item { return c.Repair }}) {
		u := kind.of(b.Costs[thisCode]).Each
		fmt.Fprintf(w, "  for %s\t%s\t%s\t%s\t%s\n", kind.one, inUnits(u.Puts), inUnits(u.Lists), inUnits(u.Gets), inBytes(u.Traffic))
	}
	if b.Costs[thisCode].Folds.Times > 0 {
		fmt.Fprint(w, "\nWrites are taken to fall on all keys alike. Packs cost least where what was written together is replaced together, or not at all.")
	}
	fmt.Fprintf(w, `
Reed-Solomon has the same members, requests, traffic and scrubs, but a repair reads %d shards, the nearest first.
Three copies are plain buckets, spread over the sites. A write is 3 PUTs, and a read 1 GET of the nearest or cheapest.
Each copy is scrubbed as often. A repair copies a member's worth of bytes from another copy.
`, r.K)
	return w.Flush()
}

func (b *Bill) writeSites(w io.Writer) {
	fmt.Fprint(w, "\nPrices\tfrom\ta TB-month\t1M PUTs\t1M LISTs\t1M GETs\ta TB out\n")
	var sources []string
	for _, site := range b.Sites {
		p, list := site.Prices, site.Provider
		if list.Name != "" {
			sources = append(sources, strings.TrimSpace(fmt.Sprintf("%s: %s (%s). %s", list.Name, list.Page, cmp.Or(list.Date, "undated"), list.Caveat)))
		}
		fmt.Fprintf(w, "  %s\t%s\t$%g\t$%g\t$%g\t$%g\t$%g\n", site.Name, site.priceSource(), p.Storage, p.Put, p.List, p.Get, p.Traffic)
	}
	for _, source := range slices.Compact(slices.Sorted(slices.Values(sources))) {
		fmt.Fprintln(w, source)
	}
}

func (s Site) priceSource() string { return cmp.Or(s.Provider.Name, "flags") }

// work is a line of the month, and what one of it is called.
type work struct {
	title, one string
	of         func(Cost) Item
}

func (b *Bill) work() []work {
	return fn.Filter([]work{
		{"writes", "a write", func(c Cost) Item { return c.Writes }},
		{"folding them into packs", "folding it", func(c Cost) Item { return c.Folds }},
		{"rewriting packs", "rewriting a pack", func(c Cost) Item { return c.Rewrites }},
		{"reads", "a read", func(c Cost) Item { return c.Reads }},
		{fmt.Sprintf("collecting every %d days", collectEvery/day), "a collection", func(c Cost) Item { return c.Collections }},
		{fmt.Sprintf("scrubbing within %d days", scrubCycle/day), "a scrub of everything", func(c Cost) Item { return c.Scrubs }},
		{"probes", "a probe", func(c Cost) Item { return c.Probes }},
	}, func(kind work) bool { return kind.of(b.Costs[thisCode]) != Item{} })
}

func (b *Bill) writeCosts(w io.Writer) {
	row := rowWriter(w, b.Costs)
	amounts := func(title string, of func(Cost) float64) { row(title, func(c Cost) string { return dollars(of(c)) }) }
	row("\nA month", func(c Cost) string { return c.Name })
	amounts("  storage", func(c Cost) float64 { return c.Storage })
	for _, kind := range b.work() {
		amounts("  "+kind.title, func(c Cost) float64 { return kind.of(c).Dollars })
	}
	amounts("  fees, less what is free", func(c Cost) float64 { return c.Accounts })
	amounts("  in all", func(c Cost) float64 { return c.Total })
	if copies := b.Costs[threeCopies].Total; copies > 0 {
		row("  beside three copies", func(c Cost) string { return fmt.Sprintf("%.2f", c.Total/copies) })
	}
	amounts("The first upload", func(c Cost) float64 { return c.Upload.Dollars })
	if b.Workload.Writes > 0 {
		amounts("A million writes, in all", func(c Cost) float64 { return c.MillionWrites })
	}
	amounts("Repairing one member", func(c Cost) float64 { return c.Repair.Dollars })
	row("  between sites", func(c Cost) string { return inBytes(c.Repair.Each.Traffic) })
	for _, site := range b.Sites[:len(b.Sites)-1] {
		if _, survived := b.Costs[thisCode].SiteLosses[site.Name]; survived {
			amounts("Rebuilding "+site.Name, func(c Cost) float64 { return c.SiteLosses[site.Name].Dollars })
		} else {
			fmt.Fprintf(w, "Rebuilding %s\tDATA IS LOST\t-\t-\n", site.Name)
		}
	}
}

func dollars(amount float64) string {
	if amount <= -0.005 {
		return "-" + dollars(-amount)
	}
	if amount > 0 && amount < 100 {
		return fmt.Sprintf("$%.2f", amount)
	}
	return "$" + humanize.Commaf(math.Round(max(0, amount)))
}

// scaled gives three digits and their SI prefix.
func scaled(value float64) (digits, prefix string) {
	prefixes := strings.Split(",k,M,G,T,P,E", ",")
	for ; value >= 999.5 && len(prefixes) > 1; value /= 1000 {
		prefixes = prefixes[1:]
	}
	return strconv.FormatFloat(value, 'g', 3, 64), prefixes[0]
}

func inUnits(value float64) string {
	digits, prefix := scaled(value)
	return digits + prefix
}

func inBytes(value float64) string {
	digits, prefix := scaled(value)
	return digits + " " + prefix + "B"
}
