//go:build cgo

// Command coder times package coder on one core, beside klauspost/reedsolomon,
// ISA-L and crypto/md5. It needs cgo and libisal-dev:
//
//	CGO_ENABLED=1 go -C bench run ./coder
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"text/tabwriter"
	"time"

	"github.com/klauspost/cpuid/v2"
)

type report struct {
	CPU     string   `json:"cpu"`
	Kernel  string   `json:"kernel"`
	Results []result `json:"results"`
	// Allocations is the most that the product made for a stripe in any case.
	Allocations float64 `json:"allocationsPerStripe"`
}

// result has speeds in GB/s, of data encoded or of the shard rebuilt.
type result struct {
	Measure   string  `json:"measure"`
	Case      string  `json:"case"`
	Speed     float64 `json:"speed,omitempty"`
	Peer      string  `json:"peer,omitempty"`
	PeerSpeed float64 `json:"peerSpeed,omitempty"`
	Ratio     float64 `json:"ratio"`
	Target    float64 `json:"target"`
	Met       bool    `json:"met"`
}

func main() {
	duration := flag.Duration("time", 2*time.Second, "how long to race each case")
	jsonPath := flag.String("json", "", "also write the results to this `file`")
	flag.Parse()
	if err := run(*duration, *jsonPath); err != nil {
		fmt.Fprintln(os.Stderr, "coder benchmark:", err)
		os.Exit(1)
	}
}

func run(duration time.Duration, jsonPath string) error {
	runtime.GOMAXPROCS(1)
	r, err := measure(duration)
	if err != nil {
		return err
	}
	r.CPU = cpuid.CPU.BrandName
	if err := r.print(os.Stdout); err != nil || jsonPath == "" {
		return err
	}
	text, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(jsonPath, append(text, '\n'), 0o644)
}

func (r *report) print(out io.Writer) error {
	verdict := map[bool]string{true: "met", false: "MISSED"}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "Coder: one core of %s, %s kernel\n", r.CPU, r.Kernel)
	fmt.Fprintln(w, "measure\tcase\tGB/s\tfastest peer\tGB/s\tratio\ttarget\t")
	for _, row := range r.Results {
		speeds := "\t\t"
		if row.Peer != "" {
			speeds = fmt.Sprintf("%.2f\t%s\t%.2f", row.Speed, row.Peer, row.PeerSpeed)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%.2f\t%.2f\t%s\n", row.Measure, row.Case, speeds, row.Ratio, row.Target, verdict[row.Met])
	}
	fmt.Fprintf(w, "allocations\tper stripe, in the worst case\t\t\t\t%.0f\t0\t%s\n", r.Allocations, verdict[r.Allocations == 0])
	return w.Flush()
}
