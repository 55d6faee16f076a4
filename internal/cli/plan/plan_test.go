package plan

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

var threeSites = coder.Params{R: 4, Delta: 2, K: 7, N: 14}

// explain places position i on the backend named by letter i.
func explain(t *testing.T, params coder.Params, backends string) *Report {
	t.Helper()
	var slots []pool.Slot
	for i, group := range params.Groups() {
		for _, position := range group {
			if backends != "" {
				slots = append(slots, pool.Slot{Group: fmt.Sprint("g", i), Location: pool.Location{Backend: backends[position:][:1]}})
			}
		}
	}
	report, err := Explain(params, slots, true)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func requireText(t *testing.T, report *Report, lines ...string) {
	t.Helper()
	var out bytes.Buffer
	if err := report.WriteText(&out); err != nil {
		t.Fatal(err)
	}
	text := strings.Join(strings.Fields(out.String()), " ")
	for _, line := range lines {
		if !strings.Contains(text, line) {
			t.Errorf("%q is missing from\n%s", line, &out)
		}
	}
}

func TestThreeSites(t *testing.T) {
	report := explain(t, threeSites, "nnnneeeeewwwww")
	want := Summary{
		Q: 256, R: 4, Delta: 2, N: 14, K: 7, D: 7, Family: coder.FamilyMultiplicative, Construction: coder.ConstructionA,
		SingletonOptimal: true, DistanceOptimal: true, Overhead: 2, WriteQuorum: 9, TemporaryQuorum: 8, LogQuorum: 8, ReadQuorum: 7, RepairReads: 4,
		Backends: []BackendLoss{{"n", 4, true, true, false}, {"e", 5, true, true, false}, {"w", 5, true, true, false}},
	}
	if !reflect.DeepEqual(report.Summary, want) {
		t.Errorf("got %+v, want %+v", report.Summary, want)
	}
	requireText(t, report,
		"the read quorum is 7. Writes go on with 8, by temporary layouts.",
		"g0 [D][D][p][p] 0-3 3 survived; writes go on",
		"7 94.17% (counted: 200 of all 3432 patterns lose data) 8 or more never",
		"bytes stored per byte 2.00 2.00 3.00 losses always survived 6 7 2",
		"reads per repair 4 7 1 from other backends 0 4 1",
		"Better with Reed-Solomon: losses survived.", "Better with three copies: reads per repair.",
		"g x^5 + 1 g1 x + 221 fibres G(g) = 51, N_g(1) = 1")
}

func TestBackendLosses(t *testing.T) {
	for _, c := range []struct {
		name     string
		params   coder.Params
		backends string
		want     BackendLoss
	}{
		{"rank below k", threeSites, "bbbbcccaaaaaaa", BackendLoss{"a", 7, false, false, false}},
		{"d losses that leave rank k", threeSites, "bbaabbbaabbaaa", BackendLoss{"a", 7, true, false, false}},
		{"no write quorum", threeSites, "bbbbccccaaaaaa", BackendLoss{"a", 6, true, true, true}},
		{"rank k but no read quorum", coder.Params{R: 2, Delta: 2, K: 2, N: 9}, "bbaaaaaaa", BackendLoss{"a", 7, true, false, false}},
		{"rank k but under half", coder.Params{R: 2, Delta: 2, K: 4, N: 9}, "bbabbaaaa", BackendLoss{"a", 5, false, false, false}},
		{"no read quorum", coder.Params{R: 2, Delta: 4, K: 3, N: 15}, "bbaaabaaaaaaaaa", BackendLoss{"a", 12, false, false, false}},
	} {
		report := explain(t, c.params, c.backends)
		if !slices.Contains(report.Backends, c.want) || slices.Contains(report.FatalBackends(), "a") == c.want.Readable {
			t.Errorf("%s: got %+v, want %+v", c.name, report.Backends, c.want)
		}
	}
	requireText(t, explain(t, coder.Params{R: 2, Delta: 2, K: 4, N: 6}, "abcabc"), "a 2 survived; writes go on by temporary layouts")
	requireText(t, explain(t, threeSites, "aaaaaaaaaaaaaa"), "a 14 DATA IS LOST Warning: losing a loses data.")
}

func TestBoundsAreReportedApart(t *testing.T) {
	report := explain(t, coder.Params{R: 4, Delta: 2, K: 8, N: 14}, "")
	if report.D != 5 || report.SingletonOptimal || !report.DistanceOptimal {
		t.Errorf("got %+v", report.Summary)
	}
	requireText(t, report, "Gao-Yang bound met", "Singleton-type bound not met: it allows d = 6")
}

func TestLargerLosses(t *testing.T) {
	rows := explain(t, coder.Params{Q: 17, R: 2, Delta: 3, K: 7, N: 19}, "").LargerLosses
	if first := rows[0]; len(rows) != 3 || first.Lost != 7 || first.Method != counted || first.Patterns != 50388 || first.Fatal != 52 {
		t.Errorf("got %+v", rows)
	}
	requireText(t, explain(t, coder.Params{R: 4, Delta: 2, K: 16, N: 30}, ""), "(sampled: ", "15 or more never (fewer than k = 16 members are left)")
	// Here the read quorum gives out before the rank does.
	requireText(t, explain(t, coder.Params{Q: 27, R: 5, Delta: 2, K: 12, N: 27}, ""), "14 or more never (fewer than the read quorum of 14 are left)")
	requireText(t, explain(t, coder.Params{Q: 49, R: 6, Delta: 19, K: 7, N: 67}, ""),
		"up to 42 always 43 or more never (fewer than the read quorum of 25 are left)")
}

func TestJSONFields(t *testing.T) {
	text, err := json.Marshal(explain(t, coder.Params{Q: 17, R: 2, Delta: 3, K: 3, N: 7, Construction: coder.ConstructionB}, ""))
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		`"q":17,"r":2,"delta":3,"n":7,"k":3,"d":3,`, `"construction":"B"`, `"singletonOptimal":true`, `"modulus":null`,
		`"localGroups":[[0,1,2],[3,4,5,6]]`, `"generator":[[1,1,1,1,4,13,16],[0,0,0,1,1,1,1],[0,0,0,1,4,13,16]]`,
	} {
		if !bytes.Contains(text, []byte(want)) {
			t.Errorf("%s is missing from %s", want, text)
		}
	}
}

func TestSamplesCoverEveryFamilyAndConstruction(t *testing.T) {
	paths, err := filepath.Glob("../../../config/samples/*.yaml")
	if err != nil {
		t.Fatal(err)
	}
	families, constructions := map[coder.Family]bool{}, map[coder.Construction]bool{}
	for _, path := range paths {
		if filepath.Base(path) == "kustomization.yaml" {
			continue
		}
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		config, err := manifest.ParseWithoutSecrets(text)
		if err != nil {
			t.Fatal(err)
		}
		report, err := Explain(config.Code, config.Slots(), false)
		if err != nil || len(report.FatalBackends()) > 0 {
			t.Fatalf("%s: %+v, %v", path, report, err)
		}
		families[report.Family], constructions[report.Construction] = true, true
	}
	if len(families) != 8 || len(constructions) != 3 {
		t.Errorf("the samples have %v and %v", families, constructions)
	}
}
