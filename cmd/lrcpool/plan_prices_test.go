package main

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// Each figure is worked out from the shards alone. East and west have 5 of the 14, and north has 4.
func TestPlanChargesEachSiteItsOwnPrices(t *testing.T) {
	const (
		free    = "plan --price-storage 0 --price-put 0 --price-get 0 --price-traffic 0 --monthly-writes 0 --monthly-reads 0 "
		archive = free + "--stored 70TB --objects 70k "
		// A member holds 10 TB of the archive, and is scrubbed in 81 days.
		scrubbed = 10 * 30.0 / 81
	)
	total := func(c []plan.Cost) float64 { return c[0].Total }
	ofCopies := func(c []plan.Cost) float64 { return c[2].Total }
	upload := func(c []plan.Cost) float64 { return c[0].Upload.Dollars }
	lossOfNorth := func(c []plan.Cost) float64 { return c[0].SiteLosses["north"].Dollars }
	for _, c := range []struct {
		args string
		of   func([]plan.Cost) float64
		want float64
	}{
		{archive + "--prices east:storage=10 --prices north:storage=1", total, 5*10*10 + 4*10*1},
		{archive + "--prices east:storage=10,fee=7,free-storage=20TB", total, 7 + (50-20)*10},
		{archive + "--prices east:egress=90 --jobs-at outside", total, 5 * scrubbed * 90},
		{archive + "--prices east:egress=90 --jobs-at outside", ofCopies, 7 * scrubbed * 90},
		{archive + "--prices east:egress=90,free-egress=5TB,free-egress-share=10% --jobs-at west", total, (5*scrubbed - 5 - 5) * 90},
		{archive + "--prices east:egress=90", total, 0},
		{archive + "--prices east:egress=90", upload, 9 * 10 * 90},
		{archive + "--prices east:egress=90", func(c []plan.Cost) float64 { return c[2].Upload.Dollars }, 2 * 70 * 90},
		{archive + "--prices east:egress=90 --prices outside:egress=2 --gateway-at outside", upload, 14 * 10 * 2},
		// Seven shards are read, and four written.
		{archive + "--prices egress=10", lossOfNorth, 7 * 10 * 10},
		{archive + "--prices egress=10 --prices outside:egress=1 --jobs-at outside", lossOfNorth, 7*10*10 + 4*10*1},
		{archive + "--prices egress=10,free-egress=1PB", lossOfNorth, 0},
		// A probe reads every member's mark twice a minute, and asks one at the gateway's site for two names every second time.
		{archive + "--prices west:get=1000,free-gets=100k", total, (5*86_400 + 5*70_000*30.0/81 - 100_000) / 1000},
		// Shards of 43 kB are billed as 64 kB.
		{free + "--stored 300TB --objects 1G --prices storage=1,min-size=64kB", total, 14 * (64 + 0.27*4/3)},
		// An object that lives for a random time, with a mean of a month, is paid for 3 + e^-3 months.
		{archive + "--monthly-writes 100% --prices storage=1,min-days=90", ofCopies, 3 * 70 * (3 + math.Exp(-3))},
		// The pool's stay for 2.5 days more.
		{archive + "--monthly-writes 100% --prices storage=1,min-days=90", total, 2 * 70 * (3 + math.Exp(-3+2.5/30))},
		{archive + "--monthly-writes 100% --prices storage=1", func(c []plan.Cost) float64 { return c[0].MillionWrites }, 2 * 1000 * 2.5 / 30},
	} {
		bill, _ := shareOfCopies(t, c.args)
		if got := c.of(bill.Costs); math.Abs(got-c.want) > 0.002*c.want+0.1 {
			t.Errorf("%s: $%.2f, want $%.2f", strings.TrimPrefix(c.args, free), got, c.want)
		}
	}
}

func TestPlanTakesPricesFromEndpointsThenFlagsThenTerms(t *testing.T) {
	manifest := strings.NewReplacer("site-1.example", "s3.eu-central-1.wasabisys.com", "site-2.example", "S3.amazonaws.com:443", "site-3.example", "notamazonaws.com").
		Replace(planOutput(t, "suggest --sites 3"))
	path := filepath.Join(t.TempDir(), "pool.yaml")
	if err := os.WriteFile(path, []byte(manifest), 0o600); err != nil {
		t.Fatal(err)
	}
	for flags, want := range map[string][3]float64{
		"":                   {6.99, 23, 21},
		"--prices site-3:r2": {6.99, 23, 15},
		"--price-storage 9":  {9, 9, 9},
		"--prices site-1:storage=8 --price-storage 9": {8, 9, 9},
		"--prices site-1:storage=8 --prices r2":       {8, 15, 15},
	} {
		bill, _ := shareOfCopies(t, petabyte+" -f "+path+" "+flags)
		storage := map[string]float64{}
		for _, site := range bill.Sites {
			storage[site.Name] = site.Prices.Storage
		}
		if got := [3]float64{storage["site-1"], storage["site-2"], storage["site-3"]}; got != want {
			t.Errorf("with %q storage costs %v, want %v", flags, got, want)
		}
	}
}

func TestTheCostPageHasEveryProvidersPricesAndSource(t *testing.T) {
	page := string(fn.Must(os.ReadFile("../../docs/internals/bill.md")))
	for _, p := range providers() {
		planOutput(t, petabyte+" --prices "+p.Name)
		if want := fmt.Sprintf("| `%s` | `%s` | [%s](%s) |", p.Name, p.Terms, cmp.Or(p.Date, "undated"), p.Page); !strings.Contains(page, want) {
			t.Errorf("docs/internals/bill.md should have %s", want)
		}
	}
}
