package coder

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
)

func TestAutoServesGF256(t *testing.T) {
	for _, size := range []int{3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 16, 17} {
		for n := size; n <= 4*size; n++ {
			for _, delta := range []int{2, 3} {
				p := Params{R: size - delta + 1, Delta: delta, K: size - delta + 1, N: n}
				if p.Distance() > 0 && (delta == 2 || n%size == delta) {
					checkCode(t, mustCode(t, p), seeded(n))
				}
			}
		}
	}
}

// A manifest must keep meaning the same code, on every machine.
func TestResolveIsPinned(t *testing.T) {
	text, err := json.Marshal(mustCode(t, threeSites).Spec())
	want := `{"q":256,"r":4,"delta":2,"n":14,"k":7,"modulus":[1,0,1,1,1,0,0,0,1],"family":"Multiplicative","construction":"A",` +
		`"g":[1,0,0,0,0,1],"g1":[221,1],"shortPoints":[1,10,68,146],"points":[[2,20,57,136,167],[3,30,122,171,204]],` +
		`"dataPositions":[0,1,4,5,6,9,10],"multipliers":[146,220,79,1,10,68,221,146,1,146,221,68,10,1]}`
	if err != nil || string(text) != want {
		t.Errorf("the three-site spec is %s, %v", text, err)
	}
	searched := sha256.New()
	for _, r := range []int{5, 6, 8, 9} {
		fmt.Fprintln(searched, mustCode(t, Params{R: r, Delta: 2, K: 2 * r, N: 4 * (r + 1)}).Spec())
	}
	if got := fmt.Sprintf("%x", searched.Sum(nil)[:8]); got != "24c543b283c073ce" {
		t.Errorf("the searched specs hash to %s", got)
	}
}

func TestRefusalsSayWhyAndWhatWorks(t *testing.T) {
	for _, c := range []struct {
		asked             Params
		violated, nearest string
	}{
		{Params{Q: 100, R: 4, Delta: 2, K: 7, N: 14}, "q = 100 is not a prime power", "q = 101"},
		{Params{Q: 1 << 20, R: 4, Delta: 2, K: 7, N: 14}, "above the limit of 65536", "q = 65536"},
		{Params{R: 1, Delta: 2, K: 4, N: 12}, "r = 1 is below 2", "r = 2"},
		{Params{R: 4, Delta: 1, K: 7, N: 14}, "delta = 1 is below 2", "delta = 2"},
		{Params{R: 4, Delta: 2, K: 7, N: 11}, "short group of 1, and it needs at least delta = 2", "n = 10; or n = 12"},
		{Params{R: 4, Delta: 2, K: 4, N: 4}, "do not fill one group of r+delta-1 = 5", "n = 5"},
		{Params{R: 4, Delta: 2, K: 3, N: 14}, "k = 3 is below r = 4", "k = 4"},
		{Params{R: 4, Delta: 2, K: 12, N: 14}, "k = 12 is above 11", "k = 11"},
		{Params{R: 4, Delta: 2, K: 7, N: math.MaxInt}, "above the limit of 512", "q = 1024, n = 512"},
		{Params{Q: 17, R: 2, Delta: 3, K: 7, N: 23}, "need 20 distinct points", "or n = 19"},
		{Params{Q: 17, R: 2, Delta: 3, K: 7, N: 19, Construction: "A"}, "need 19 distinct points", "construction = Auto"},
		{Params{R: 4, Delta: 2, K: 7, N: 14, Construction: "B"}, "exactly delta = 2", "construction = Auto"},
		{Params{R: 4, Delta: 2, K: 7, N: 14, Construction: "TamoBarg"}, "every group full", "construction = Auto"},
		{Params{R: 4, Delta: 2, K: 7, N: 14, Construction: "C"}, `construction "C" is not one of`, "construction = Auto"},
		{Params{R: 4, Delta: 2, K: 7, N: 14, Family: "cubic"}, `family "cubic" is not one of`, "family = Auto"},
		{Params{R: 5, Delta: 2, K: 7, N: 12, Family: "Multiplicative"}, "divide q-1, but the group size r+delta-1 is 6", "family = Auto"},
		{Params{Q: 19, R: 3, Delta: 2, K: 5, N: 15, Family: "Quartic"}, "G(f) = 2 full fibres", "q = 27; or n = 11"},
		{Params{R: 10, Delta: 2, K: 20, N: 44}, "no family and no search", "q = 1024"},
		{Params{R: 12, Delta: 2, K: 20, N: 52}, "no family and no search", "q = 4096"},
		{Params{R: 2, Delta: 2, K: 3, N: 6, Family: "Custom"}, "has 0 entries", "family = Auto"},
		{Params{R: 2, Delta: 2, K: 3, N: 6, Family: "Custom", Coefficients: []int{0, 256, 0, 1}}, "coefficients[1] = 256", "family = Auto"},
		{Params{R: 2, Delta: 2, K: 3, N: 6, Family: "Custom", Coefficients: []int{1, 0, 0, 0}}, "ends in 0", "family = Auto"},
		{Params{R: 2, Delta: 2, K: 3, N: 6, Coefficients: []int{0, 0, 0, 1}}, "only for family Custom", "no coefficients"},
	} {
		_, err := Resolve(c.asked)
		if err == nil {
			t.Errorf("%+v is accepted", c.asked)
			continue
		}
		violated, nearest, _ := strings.Cut(err.Error(), "; nearest that works: ")
		if !strings.Contains(violated, c.violated) || !strings.Contains(nearest, c.nearest) {
			t.Errorf("%+v: got %q, want %q and %q", c.asked, err, c.violated, c.nearest)
		}
	}
}

func TestEveryRefusalHasAWayOut(t *testing.T) {
	random := seeded(3)
	number := func(limit int) int {
		if random.IntN(12) == 0 {
			return []int{math.MinInt, -1, 0, 513, math.MaxInt}[random.IntN(5)]
		}
		return 1 + random.IntN(limit)
	}
	for range 120 {
		p := Params{Q: number(70), R: number(8), Delta: number(4), K: number(20), N: number(40)}
		p.Family = []Family{families[random.IntN(len(families))].name, FamilyAuto, FamilyCustom}[random.IntN(3)]
		p.Construction = []Construction{"", "", "A", "B", "TamoBarg"}[random.IntN(5)]
		_, err := Resolve(p)
		if err == nil {
			continue
		}
		refusal, ok := errors.AsType[*Refusal](err)
		if !ok || len(refusal.Nearest) == 0 || slices.ContainsFunc(refusal.Nearest, func(p Params) bool { return !works(p, searchBudget) }) {
			t.Errorf("%+v: %v", p, err)
		}
	}
}

func TestDataIsSpreadOverTheGroups(t *testing.T) {
	random := seeded(5)
	for range 100 {
		c := mustCode(t, randomParams(random, FamilyAuto, ConstructionTamoBarg))
		var counts []int
		for _, group := range c.Groups() {
			counts = append(counts, len(within(c.DataPositions(), group)))
		}
		if slices.Max(counts)-slices.Min(counts) > 1 {
			t.Errorf("%+v has %v data positions in its groups", c.spec.Params(), counts)
		}
	}
}
