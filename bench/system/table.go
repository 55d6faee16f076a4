package main

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
	"slices"
	"text/tabwriter"

	"github.com/klauspost/cpuid/v2"
)

type table struct {
	CPU    string `json:"cpu"`
	Cores  int    `json:"cores"`
	Rounds int    `json:"rounds"`
	Shrink int    `json:"shrink"`
	Rows   []row  `json:"results"`
}

// A row is judged by its ratio if it has a peer, and otherwise by its value.
type row struct {
	Measure   string  `json:"measure"`
	Value     float64 `json:"value"`
	Unit      string  `json:"unit"`
	Peer      string  `json:"peer,omitempty"`
	PeerValue float64 `json:"peerValue,omitempty"`
	// Ratio is the median of the rounds' ratios, which ran from Low to High.
	Ratio float64 `json:"ratio,omitempty"`
	Low   float64 `json:"low,omitempty"`
	High  float64 `json:"high,omitempty"`
	// Target is zero for a row that only informs.
	Target  float64 `json:"target,omitempty"`
	Ceiling bool    `json:"ceiling,omitempty"`
	Met     bool    `json:"met"`
	// TimedOut rows have no figures.
	TimedOut bool `json:"timedOut,omitempty"`
	// Distant rows have a delay between the gateway and its members, and a table of their own.
	Distant bool `json:"distant,omitempty"`
	// Packs rows have one too.
	Packs bool `json:"packs,omitempty"`

	cpu, peerCPU cpuUse
}

func newTable(s settings) *table {
	return &table{CPU: cpuid.CPU.BrandName, Cores: runtime.NumCPU(), Rounds: s.rounds, Shrink: s.shrink}
}

func (t *table) add(rows []row, distant, packs bool) {
	for _, r := range rows {
		// Low is NaN if any round's ratio is.
		if math.IsNaN(r.Value + r.Low) {
			r = row{Measure: r.Measure, Unit: r.Unit, Target: r.Target, Ceiling: r.Ceiling, TimedOut: true}
		}
		r.Distant, r.Packs = distant, packs
		t.Rows = append(t.Rows, r)
	}
}

func figure(measure string, value float64, unit string) row {
	return row{Measure: measure, Value: value, Unit: unit}
}

// compared pairs the two samples of each round.
func compared(measure string, ours series, unit, peer string, theirs series) row {
	var ratios []float64
	for i := range ours {
		ratios = append(ratios, ours[i].value/theirs[i].value)
	}
	return row{
		Measure: measure, Value: ours.median(), Unit: unit, Peer: peer, PeerValue: theirs.median(),
		Ratio: quantile(ratios, 0.5), Low: slices.Min(ratios), High: slices.Max(ratios), cpu: ours.cpu(), peerCPU: theirs.cpu(),
	}
}

func (r row) judged() float64 {
	if r.Peer == "" {
		return r.Value
	}
	return r.Ratio
}

func (r row) atLeast(target float64) row {
	r.Target, r.Met = target, r.judged() >= target
	return r
}

func (r row) atMost(target float64) row {
	r.Target, r.Ceiling, r.Met = target, true, r.judged() <= target
	return r
}

// number keeps three significant digits.
func number(value float64) string {
	if value == math.Trunc(value) {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.*f", min(max(0, 2-int(math.Floor(math.Log10(math.Abs(value))))), 2), value)
}

func (r row) cells() (peer, ratio, target string) {
	if r.Peer != "" {
		peer, ratio = fmt.Sprintf("%s: %s", r.Peer, number(r.PeerValue)), fmt.Sprintf("%.2f", r.Ratio)
	}
	if r.Low != r.High {
		ratio += fmt.Sprintf(" (%.2f–%.2f)", r.Low, r.High)
	}
	if r.Target != 0 {
		sign, verdict := map[bool]string{true: "≤", false: "≥"}, map[bool]string{true: "met", false: "MISSED"}
		target = fmt.Sprintf("%s %g\t%s", sign[r.Ceiling], r.Target, verdict[r.Met])
		return peer, ratio, target
	}
	return peer, ratio, "\t"
}

func (t *table) print(out io.Writer) error {
	fmt.Fprintf(out, "System: %d cores of %s, %d clients, medians of %d rounds\n", t.Cores, t.CPU, clients, t.Rounds)
	if t.Shrink > 1 {
		fmt.Fprintf(out, "A trial run on 1/%d of the data: its figures do not count.\n", t.Shrink)
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	t.printRows(w, "measure", func(r row) bool { return !r.Distant && !r.Packs })
	t.printRows(w, "\nwith a round trip to the members of", func(r row) bool { return r.Distant })
	t.printRows(w, "\nsmall objects", func(r row) bool { return r.Packs })
	heading := "\nCPU milliseconds for each MB or operation\tclient + front + members\tbeside\n"
	for _, r := range t.Rows {
		if r.cpu != (cpuUse{}) {
			fmt.Fprintf(w, "%s%s\t%s\t%s\n", heading, r.Measure, r.cpu, r.peerCPU)
			heading = ""
		}
	}
	return w.Flush()
}

func (t *table) printRows(w io.Writer, title string, belongs func(row) bool) {
	heading := title + "\tlrcpool\tbeside\tratio (range)\ttarget\t\n"
	for _, r := range t.Rows {
		if !belongs(r) {
			continue
		}
		value := number(r.Value) + " " + r.Unit
		if r.TimedOut {
			value = "timed out"
		}
		peer, ratio, target := r.cells()
		fmt.Fprintf(w, "%s%s\t%s\t%s\t%s\t%s\n", heading, r.Measure, value, peer, ratio, target)
		heading = ""
	}
}

func (c cpuUse) String() string {
	return fmt.Sprintf("%.2f + %.2f + %.2f", 1000*c.Client, 1000*c.Front, 1000*c.Members)
}

func (t *table) save(path string) error {
	if path == "" {
		return nil
	}
	text, err := json.MarshalIndent(t, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(text, '\n'), 0o644)
}
