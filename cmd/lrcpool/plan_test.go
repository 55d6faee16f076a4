package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/cli/plan"
)

const petabyte = "plan --stored 1PB --objects 100M"

func TestPlanAndSuggestCommands(t *testing.T) {
	suggested := ""
	for _, c := range []struct {
		args string
		exit int
		want string
	}{
		{"suggest --members 14 --survive 6 --sites 3", 0, "kind: LRCPool"},
		{"plan -f -", 0, "[14, 7, 7] code over GF(256)"}, // reads what suggest printed
		{"suggest --members 14 --survive 6 --sites 3 --pick 2 -o json", 0, `r: 3\n`},
		{"suggest --members 14 --survive 6 --pick 9", exitInvalid, "--pick 9 is outside the ranks"},
		{"suggest --sites 3", 0, "{backend: site-3, bucket: archive-site-3, prefix: member-1/}"},
		{"suggest", exitInvalid, "--sites 3"},
		{"plan --q 17 --r 2 --delta 3 --k 7 --n 19 --generator -o json", 0, `"generator"`},
		{"plan --r 3 --delta 2 --k 6 --n 12 --coefficients 0,1,0,0,1", 0, "Custom polynomial"},
		{"plan --r 4 --delta 2 --k 7 --n 11", exitInvalid, "nearest that works: n = 10; or n = 12"},
		{"plan --q 0 --r 4 --delta 2 --k 7 --n 14", exitInvalid, "q = 0 is not a prime power"},
		{"plan --r 4 --k 7 --n 14", exitInvalid, "--delta is missing"},
		{"plan -f - --k 3", exitInvalid, "--k cannot go with -f"},
		{"plan", exitInvalid, "--r is missing"},
		{petabyte, 0, "the three-site pool is assumed"},
		{petabyte + " -f -", 0, "the manifest's"},
		{petabyte + " --r 2 --delta 2 --k 3 --n 6", 0, "one site for each group is assumed. A [6, 3, 3] code at 2 sites"},
		{petabyte + " --r 2 --delta 3 --k 2 --n 8", 0, "cheaper at every object size"},
		{petabyte + " --price-storage 0 --price-put 0 --price-get 0 --price-traffic 0", 0, "cheaper at no object size"},
		{petabyte + " --monthly-reads 250% --monthly-writes 0", 0, "0% are replaced and 250% are read"},
		{petabyte + " --prices r2", 0, "--gateway-at outside --jobs-at outside"},
		{petabyte + " --prices r2 --prices north:aws", 0, "--gateway-at north --jobs-at north"},
		{petabyte + " --prices wasabi", 0, "invoice (2024-06-04). Egress is free only"},
		{petabyte + " --r 2 --delta 2 --k 4 --n 6", 0, "DATA IS LOST"},
		{petabyte + " --prices azure", exitInvalid, `"azure" is no provider; use one of aws, b2`},
		{petabyte + " --prices south:aws", exitInvalid, `"south" is no site; use one of north, east, west, outside`},
		{petabyte + " --prices outside:aws", exitInvalid, "outside has no buckets"},
		{petabyte + " --prices east:", exitInvalid, `"" is no provider`},
		{petabyte + " --prices ingress=1", exitInvalid, `"ingress=1": use one of the terms egress, fee`},
		{petabyte + " --prices min-size=big", exitInvalid, `"min-size=big": use a size`},
		{petabyte + " --prices storage=-1", exitInvalid, `"storage=-1": use a number of dollars`},
		{petabyte + " --gateway-at each", exitInvalid, `--gateway-at "each": that is no site; use one of north, east, west, outside`},
		{petabyte + " --prices west:r2 --jobs-at west", exitInvalid, `--jobs-at "west": r2 rents no machines beside its buckets; use one of each, north, east, outside`},
		{"plan --prices aws", exitInvalid, "--prices [aws] needs --stored"},
		{petabyte + " --k 3", exitInvalid, "--r is missing"},
		{petabyte + " --generator", exitInvalid, "or use -o json"},
		{petabyte + " --price-get -1", exitInvalid, `"-1" for "--price-get" flag: use a number of dollars`},
		{petabyte + " --price-put NaN", exitInvalid, `"NaN" for "--price-put"`},
		{petabyte + " --monthly-reads 0.1", exitInvalid, `"0.1" for "--monthly-reads" flag: use a percentage`},
		{"plan --stored 1XB --objects 1", exitInvalid, `"1XB" for "--stored" flag: use a size`},
		{"plan --stored 1,5PB --objects 1G", exitInvalid, `"1,5PB" for "--stored"`},
		{"plan --stored 1PB --objects 0", exitInvalid, `"0" for "--objects" flag: use a whole number`},
		{"plan --stored 1PB", exitInvalid, "--stored 1PB needs --objects"},
		{"plan --objects 100M", exitInvalid, "--objects 100M needs --stored"},
		{"plan -f - --price-put 4", exitInvalid, "--price-put 4 needs --stored"},
		{"plan --stored 1 --objects 100M", exitInvalid, "--stored 1 in --objects 100M is under a byte"},
		{"plan --stored 1PB --objects 1", exitInvalid, "give more objects"},
	} {
		var stdout, stderr strings.Builder
		exit := run(t.Context(), strings.Fields("lrcpool "+c.args), strings.NewReader(suggested), &stdout, &stderr)
		said, silent := stdout.String(), stderr.String()
		if c.exit != 0 {
			said, silent = silent, said
		}
		if exit != c.exit || !strings.Contains(said, c.want) || silent != "" {
			t.Errorf("%s: exit %d, stdout %q, stderr %q; want %d and %q", c.args, exit, &stdout, &stderr, c.exit, c.want)
		}
		if suggested == "" {
			suggested = said
		}
	}
}

func planOutput(t *testing.T, args string) string {
	t.Helper()
	var stdout, stderr strings.Builder
	if exit := run(t.Context(), strings.Fields("lrcpool "+args), nil, &stdout, &stderr); exit != 0 {
		t.Fatalf("%s: exit %d: %s", args, exit, &stderr)
	}
	return stdout.String()
}

// shareOfCopies returns a bill, and its total as a share of that of three copies.
func shareOfCopies(t *testing.T, args string) (*plan.Bill, float64) {
	t.Helper()
	var report plan.Report
	if err := json.Unmarshal([]byte(planOutput(t, args+" -o json")), &report); err != nil {
		t.Fatal(err)
	}
	return report.Bill, report.Bill.Costs[0].Total / report.Bill.Costs[2].Total
}

func TestPlanOfAPetabyteIsCheaperThanThreeCopies(t *testing.T) {
	for _, args := range []string{petabyte, petabyte + " -f ../../config/samples/three-sites.yaml"} {
		if _, share := shareOfCopies(t, args); share > 0.85 {
			t.Errorf("%s costs %.2f of three copies", args, share)
		}
	}
}

func TestPlanBreaksEvenWhereItSays(t *testing.T) {
	bill, _ := shareOfCopies(t, petabyte)
	for _, factor := range []float64{0.99, 1.01} {
		args := fmt.Sprintf("plan --stored 1PB --objects %.0f", bill.Workload.Stored/(factor*bill.BreakEven))
		if _, share := shareOfCopies(t, args); (share > 1) != (factor < 1) {
			t.Errorf("%s costs %.4f of three copies", args, share)
		}
	}
}

func TestPlanSaysWherePacksAreCheaper(t *testing.T) {
	const archive = "plan --stored 32TB --monthly-writes 0% --monthly-reads 80% --objects "
	bill, _ := shareOfCopies(t, archive+"1G")
	if len(bill.Except) != 1 {
		t.Fatalf("the exceptions are %v", bill.Except)
	}
	from, to := bill.Except[0][0], bill.Except[0][1]
	for size, cheaper := range map[float64]bool{0.99 * from: false, 1.01 * from: true, 0.99 * to: true, 1.01 * to: false, 1.01 * bill.BreakEven: true} {
		if _, share := shareOfCopies(t, fmt.Sprintf("%s%.0f", archive, bill.Workload.Stored/size)); (share < 1) != cheaper {
			t.Errorf("objects of %.0f bytes cost %.4f of three copies", size, share)
		}
	}
}

func TestPlanPrintsTheCostPagesEstimate(t *testing.T) {
	page, err := os.ReadFile("../../docs/internals/bill.md")
	if err != nil {
		t.Fatal(err)
	}
	if want := "$ lrcpool " + petabyte + "\n" + planOutput(t, petabyte) + "```\n"; !strings.Contains(string(page), want) {
		t.Errorf("docs/internals/bill.md should have:\n%s", want)
	}
}
