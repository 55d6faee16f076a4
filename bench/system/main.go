// Command system measures the lrcpool binary on the three-site pool, beside
// plain copies and versitygw's pass-through proxy. It runs on Linux, through
// bench/run. docs/performance.md states the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

// clients is how many requests are in flight, unless a benchmark says otherwise.
const clients = 4

type benchmark struct {
	name string
	run  func(*rig) ([]row, error)
}

var benchmarks = []benchmark{
	{"put", measurePut},
	{"get", measureGet},
	{"slow", measureSlowMember},
	{"repair", measureRepair},
	{"small", measureSmallObjects},
	{"range", measureRange},
	{"crowd", measureCrowd},
	{"huge", measureHugeObject},
	{"scale", measureScale},
}

type settings struct {
	lrcpool, versitygw string
	dir, profiles      string
	rounds, shrink     int
}

// scaled shrinks a count or a size for a trial run.
func (s settings) scaled(full int) int { return max(full/s.shrink, clients) }

func main() {
	var s settings
	var names []string
	for _, b := range benchmarks {
		names = append(names, b.name)
	}
	flag.StringVar(&s.lrcpool, "lrcpool", "", "the `binary` to measure")
	flag.StringVar(&s.versitygw, "versitygw", "", "versitygw's `binary`")
	flag.StringVar(&s.dir, "dir", os.TempDir(), "`directory` for the members: 25 GB, with extended attributes")
	flag.StringVar(&s.profiles, "profiles", "", "`directory` for CPU profiles, if the binary has the hook in testdata/")
	flag.IntVar(&s.rounds, "rounds", 7, "how often each timed comparison is repeated")
	flag.IntVar(&s.shrink, "shrink", 1, "divide the amounts of data by this, for a trial run")
	only := flag.String("only", strings.Join(names, ","), "the benchmarks to run")
	jsonPath := flag.String("json", "", "also write the results to this `file`")
	flag.Parse()
	if err := run(s, strings.Split(*only, ","), *jsonPath); err != nil {
		fmt.Fprintln(os.Stderr, "system benchmark:", err)
		os.Exit(1)
	}
}

func run(s settings, names []string, jsonPath string) error {
	if s.lrcpool == "" || s.versitygw == "" {
		return errors.New("-lrcpool and -versitygw are needed; bench/run builds both")
	}
	if s.rounds < 1 || s.shrink < 1 {
		return fmt.Errorf("-rounds is %d and -shrink is %d; both must be at least 1", s.rounds, s.shrink)
	}
	var chosen []benchmark
	for _, name := range names {
		i := slices.IndexFunc(benchmarks, func(b benchmark) bool { return b.name == name })
		if i < 0 {
			return fmt.Errorf("-only names %q; choose among %s", name, flag.Lookup("only").DefValue)
		}
		chosen = append(chosen, benchmarks[i])
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	t := newTable(s)
	var failures error
	for _, b := range chosen {
		started := time.Now()
		rows, err := b.runOnNewRig(ctx, s)
		if ctx.Err() != nil {
			failures = errors.Join(failures, errors.New("interrupted"))
			break
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", b.name, err))
			continue
		}
		fmt.Fprintf(os.Stderr, "%s took %s\n", b.name, time.Since(started).Round(time.Second))
		t.Rows = append(t.Rows, rows...)
	}
	return errors.Join(failures, t.print(os.Stdout), t.save(jsonPath))
}

func (b benchmark) runOnNewRig(ctx context.Context, s settings) (rows []row, err error) {
	r, err := newRig(ctx, s, b.name)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, r.close()) }()
	return b.run(r)
}
