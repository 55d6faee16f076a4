package plan

import (
	"bytes"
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

// What suggest prints must load, and plan must find in it what was promised.
func TestSuggestionsKeepTheirPromises(t *testing.T) {
	for _, needs := range []Needs{
		{5, 1, 1, 0}, {6, 2, 2, 0}, {9, 2, 9, 0}, {14, 6, 3, 0}, {20, 4, 1, 4}, {24, 4, 4, 0}, {33, 5, 11, 0}, {300, 9, 30, 3},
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
			if err := WriteSuggestions(&out, suggestions, i+1, string(text)); err != nil {
				t.Fatal(err)
			}
			config, err := manifest.ParseWithoutSecrets(out.Bytes())
			if err != nil {
				t.Fatalf("%+v: %v in\n%s", needs, err, &out)
			}
			report, err := Explain(config.Code, config.Slots(), false)
			if err != nil {
				t.Fatal(err)
			}
			if !reflect.DeepEqual(report.Summary, s.Summary) || *report.Comparison[0].RemoteRepairReads != s.RemoteRepairReads {
				t.Errorf("%+v: suggested %+v, planned %+v", needs, s, report.Summary)
			}
			if s.N != needs.Members || s.D <= needs.Survive || len(s.Backends) != needs.Sites ||
				needs.Sites > 1 && len(s.FatalBackends()) > 0 || needs.MaxReads > 0 && s.R > needs.MaxReads ||
				i > 0 && s.K > suggestions[i-1].K {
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
		{8, 7, 1, 0}:           "nearest that works: survive = 6; or members = 9",
		{8, math.MaxInt, 1, 0}: "nearest that works: survive = 6",
		{5, 1, 2, 0}:           "the loss of one of 2 sites; nearest that works: members = 6",
	} {
		if _, err := Suggest(needs); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", needs, err, want)
		}
	}
}
