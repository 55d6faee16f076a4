package plan

import (
	"bytes"
	"cmp"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/manifest"
)

func TestSuggestFindsTheThreeSitePool(t *testing.T) {
	suggestions, err := Suggest(Needs{Members: 14, Survive: 6, Sites: 3})
	if err != nil {
		t.Fatal(err)
	}
	if s := suggestions[0]; s.Q != 256 || s.K != 7 || s.R != 4 || s.RemoteRepairReads != 0 || !slices.Equal(s.GroupSizes, []int{5, 5, 4}) {
		t.Errorf("the first is %+v", s)
	}
}

func TestSuggestListsTheChoicesForSitesAlone(t *testing.T) {
	for sites, want := range map[int][]string{
		2: {"# 1 [8, 4, 3]", "with a site down: none.", "inside a site: rank 3."},
		3: {
			"# 1 [6, 4, 2] 256 2 2 3+3 1.50x 1 6 2 (2 remote) reads, and writes by temporary layouts",
			"# 2 [15, 8, 7] 256 4 2 5+5+5 1.88x 6 10 4 (0 remote) reads and writes",
			"with a site down: rank 2.", "inside a site: rank 2.",
		},
		// Eight cheaper codes come before the first that repairs locally.
		5: {"# 9 [25, 16, 7]", "with a site down: rank 4.", "inside a site: rank 9."},
	} {
		suggestions, err := Suggest(Needs{Survive: 1, Sites: sites})
		if err != nil {
			t.Fatal(err)
		}
		var out bytes.Buffer
		if err := WriteSuggestions(&out, suggestions, 1, true, ""); err != nil {
			t.Fatal(err)
		}
		for _, line := range want {
			if !strings.Contains(strings.Join(strings.Fields(out.String()), " "), line) {
				t.Errorf("%q is missing from\n%s", line, &out)
			}
		}
	}
}

// A site's loss is judged by the rank of the code itself. Groups of 4+4+2 dealt
// over two sites leave five members that could have rank 5, and do not.
func TestSuggestPassesOverACodeThatLacksTheRank(t *testing.T) {
	needs := Needs{Members: 10, Survive: 1, Sites: 2}
	hopeful := slices.MinFunc(needs.options(), compare)
	s, err := hopeful.suggestion()
	if err != nil || len(s.FatalBackends()) == 0 {
		t.Fatalf("the first option survives every site: %+v, %v", s, err)
	}
	suggestions, err := Suggest(needs)
	if err != nil || len(suggestions[0].FatalBackends()) > 0 || suggestions[0].K != hopeful.params.K {
		t.Errorf("got %+v, %v; want another code with k = %d", suggestions, err, hopeful.params.K)
	}
}

// What suggest prints must load, and plan must find in it what was promised.
func TestSuggestionsKeepTheirPromises(t *testing.T) {
	for _, needs := range []Needs{
		{5, 1, 1, 0}, {6, 2, 2, 0}, {9, 2, 9, 0}, {14, 6, 3, 0}, {20, 4, 1, 4}, {24, 4, 4, 0}, {33, 5, 11, 0}, {300, 9, 30, 3},
		{6, 1, 2, 0}, {0, 1, 2, 0}, {0, 1, 3, 0}, {0, 4, 3, 2},
	} {
		suggestions, err := Suggest(needs)
		if err != nil {
			t.Fatalf("%+v: %v", needs, err)
		}
		for i, s := range suggestions {
			text, err := manifest.Render(s.Config())
			if err != nil {
				t.Fatal(err)
			}
			var out bytes.Buffer
			if err := WriteSuggestions(&out, suggestions, i+1, false, string(text)); err != nil {
				t.Fatal(err)
			}
			config, err := manifest.ParseWithoutSecrets(out.Bytes())
			if err != nil {
				t.Fatalf("%+v: %v in\n%s", needs, err, &out)
			}
			code, err := resolve(config.Code)
			if err != nil {
				t.Fatal(err)
			}
			report, err := outline(code, config.Slots())
			if err != nil {
				t.Fatal(err)
			}
			if !reflect.DeepEqual(report.Summary, s.Summary) || *report.Comparison[0].RemoteRepairReads != s.RemoteRepairReads {
				t.Errorf("%+v: suggested %+v, planned %+v", needs, s, report.Summary)
			}
			addedLast := i == len(suggestions)-1 && firstRank(suggestions, Suggestion.sparesAMember) == i+1
			buckets := map[string]bool{}
			for _, slot := range config.Slots() {
				buckets[slot.Backend+"/"+slot.Bucket] = true
			}
			if len(buckets) != cmp.Or(needs.Members, needs.Sites) || s.D <= needs.Survive || len(s.Backends) != needs.Sites ||
				needs.Sites > 1 && len(s.FatalBackends()) > 0 || needs.MaxReads > 0 && s.R > needs.MaxReads ||
				i > 0 && !addedLast && s.N*suggestions[i-1].K < suggestions[i-1].N*s.K {
				t.Errorf("%+v: rank %d is %+v", needs, i+1, s)
			}
		}
	}
}

func TestSuggestRefusals(t *testing.T) {
	for needs, want := range map[Needs]string{
		{4, 1, 1, 0}:           "members = 4 is outside 5 to 512",
		{513, 1, 1, 0}:         "members = 513 is outside 5 to 512",
		{8, 0, 1, 0}:           "survive = 0 is below 1",
		{8, 2, 9, 0}:           "sites = 9 is outside 1 to 8",
		{8, 2, 1, 1}:           "max-reads = 1 is below 2",
		{5, 1, 2, 0}:           "no code of 5 members keeps a read quorum with one of 2 sites lost; nearest that works: members = 6",
		{8, 7, 1, 0}:           "nearest that works: survive = 6; or members = 9",
		{8, math.MaxInt, 1, 0}: "nearest that works: survive = 6",
		{0, 20, 3, 0}:          "no code of 15 members survives 20 lost members; nearest that works: survive = 13; or members = 22",
		{0, 1, 1, 0}:           "give --sites with two or more",
		{0, 1, 0, 0}:           "sites = 0 is outside 1 to 512",
	} {
		if _, err := Suggest(needs); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", needs, err, want)
		}
	}
}
