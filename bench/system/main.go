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

	"github.com/lrcpool/lrcpool/internal/fn"
)

// clients is how many requests are in flight, unless a benchmark says otherwise.
const clients = 4

type benchmark struct {
	name string
	run  func(*rig) ([]row, error)
}

var loopback = []benchmark{
	{"put", measurePut},
	{"get", measureGet},
	{"slow", measureSlowMember},
	{"repair", measureRepair},
	{"encrypted", measureEncryption},
	{"small", measureSmallObjects},
	{"range", measureRange},
	{"crowd", measureCrowd},
	{"huge", measureHugeObject},
}

// distant benchmarks have a delay between the gateway and its members.
var distant = []benchmark{
	{"trips", measureTrips},
	{"requests", measureDistantRequests},
	{"folders", measureSmallFolders},
	{"bigfolders", measureLargeFolders},
	{"deleted", measureDeletedKeys},
	{"batch", measureBatchDelete},
	{"stream", measureStream},
}

// packs has very many small objects, and a table of its own.
var packs = benchmark{"packs", measurePacks}

func namesOf(benchmarks ...[]benchmark) []string {
	return fn.Map(slices.Concat(benchmarks...), func(b benchmark) string { return b.name })
}

type settings struct {
	lrcpool, versitygw string
	dir, profiles      string
	rounds, shrink     int
	holdMiB            int
	giveUp             time.Duration
}

// scaled shrinks a count or a size for a trial run.
func (s settings) scaled(full int) int { return max(full/s.shrink, clients) }

func main() {
	var s settings
	flag.StringVar(&s.lrcpool, "lrcpool", "", "the `binary` to measure")
	flag.StringVar(&s.versitygw, "versitygw", "", "versitygw's `binary`")
	flag.StringVar(&s.dir, "dir", os.TempDir(), "`directory` for the members: 25 GB, with extended attributes")
	flag.StringVar(&s.profiles, "profiles", "", "`directory` for CPU profiles, if the binary has the hook in testdata/")
	flag.IntVar(&s.rounds, "rounds", 5, "how often each timed comparison is repeated")
	flag.IntVar(&s.shrink, "shrink", 1, "divide the amounts of data by this, for a trial run")
	flag.IntVar(&s.holdMiB, "hold", 4096, "`MiB` of free memory that put and stream keep a virtual machine from giving to its host")
	flag.DurationVar(&s.giveUp, "timeout", 45*time.Second, "when to give up a listing, a batch or a transfer with distant members")
	only := flag.String("only", strings.Join(append(namesOf(loopback, distant), packs.name), ","), "the benchmarks to run")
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
	benchmarks := append(slices.Concat(loopback, distant), packs)
	var chosen []benchmark
	for _, name := range names {
		i := slices.IndexFunc(benchmarks, func(b benchmark) bool { return b.name == name })
		if i < 0 {
			return fmt.Errorf("-only names %q; choose among %s", name, strings.Join(namesOf(benchmarks), ","))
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
		t.add(rows, slices.Contains(namesOf(distant), b.name), b.name == packs.name)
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
