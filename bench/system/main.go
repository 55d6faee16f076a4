// Command system measures the lrcpool binary on the three-site pool, beside
// Garage, MinIO and plain copies. It runs on Linux, through
// bench/run. docs/internals/performance.md states the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/klauspost/cpuid/v2"

	"github.com/lrcpool/lrcpool/internal/fn"
)

// clients is how many requests are in flight, unless a benchmark says otherwise.
const clients = 4

// A section prints one table.
type section struct {
	name, title string
	columns     []string
	run         func(*rig) ([]row, error)
}

var sections = []section{
	{"peers", "Beside Garage and MinIO", peersColumns, measurePeers},
	{"troubles", "A second gateway, a far member and a site down", troublesColumns, measureTroubles},
	{"encode", "Encode", figureColumns, measureEncode},
	{"reshape", "Reshape", figureColumns, measureReshape},
	{"listing", "Listings", figureColumns, measureListings},
	{"bytes", "Bytes moved for small objects", figureColumns, measureBytesMoved},
	{"counter", "One counter", figureColumns, measureCounter},
	{"operations", "Every S3 operation", operationsColumns, measureOperations},
	{"commands", "Every command", commandsColumns, measureCommands},
	{"growth", "Millions of objects", growthColumns, measureGrowth},
	{"protection", "Versions, expiry and restore", figureColumns, measureProtection},
	{"crowd", "Many transfers at once", figureColumns, measureCrowd},
}

type settings struct {
	lrcpool, versitygw string
	dir, profiles      string
	rounds, shrink     int
	holdMiB, objects   int
	turn               time.Duration
	loads              []load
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
	flag.IntVar(&s.shrink, "shrink", 1, "divide the amounts of data and -turn by this, for a trial run")
	flag.IntVar(&s.holdMiB, "hold", 4096, "`MiB` of free memory to keep a virtual machine from giving to its host")
	flag.IntVar(&s.objects, "objects", 1_000_000, "how many objects the larger pool of growth has")
	flag.DurationVar(&s.turn, "turn", time.Second, "how long a contender's clients run in each round")
	only := flag.String("only", strings.Join(fn.Map(sections, section.String), ","), "the sections to run")
	sizes := flag.String("sizes", strings.Join(fn.Map(loads, load.String), ","), "the sizes of object to run, where a section has several")
	jsonPath := flag.String("json", "", "also write the speed ratios to this `file`, for the chart")
	flag.Parse()
	if err := run(s, *only, *sizes, *jsonPath); err != nil {
		fmt.Fprintln(os.Stderr, "system benchmark:", err)
		os.Exit(1)
	}
}

// fewRounds is for the sections whose rounds are long.
func (s *settings) fewRounds() { s.rounds = min(s.rounds, 3) }

func (s section) String() string { return s.name }

// choose returns those that a flag's value names.
func choose[T fmt.Stringer](flag, value string, all []T) (chosen []T, _ error) {
	names := fn.Map(all, T.String)
	for name := range strings.SplitSeq(value, ",") {
		i := slices.Index(names, name)
		if i < 0 {
			return nil, fmt.Errorf("%s names %q; choose among %s", flag, name, strings.Join(names, ","))
		}
		chosen = append(chosen, all[i])
	}
	return chosen, nil
}

func run(s settings, only, sizes, jsonPath string) error {
	if s.lrcpool == "" || s.versitygw == "" {
		return errors.New("-lrcpool and -versitygw are needed; bench/run builds both")
	}
	if s.rounds < 1 || s.shrink < 1 {
		return fmt.Errorf("-rounds is %d and -shrink is %d; both must be at least 1", s.rounds, s.shrink)
	}
	chosen, err := choose("-only", only, sections)
	if err != nil {
		return err
	}
	s.loads, err = choose("-sizes", sizes, loads)
	if err != nil {
		return err
	}
	s.turn /= time.Duration(s.shrink)
	release, err := s.holdFreeMemory()
	if err != nil {
		return err
	}
	defer release()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	fmt.Printf("System: %d cores of %s, %d rounds.\n", runtime.NumCPU(), cpuid.CPU.BrandName, s.rounds)
	if s.shrink > 1 {
		fmt.Printf("This is a trial on 1/%d of the data, and its figures do not count.\n", s.shrink)
	}
	var all []row
	var failures error
	for _, section := range chosen {
		started := time.Now()
		rows, err := onNewRig(ctx, s, section.name, section.run)
		if ctx.Err() != nil {
			return errors.Join(failures, errors.New("interrupted"))
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", section, err))
		}
		fmt.Print(section.markdown(rows))
		fmt.Fprintf(os.Stderr, "%s took %s\n", section, time.Since(started).Round(time.Second))
		all = append(all, rows...)
	}
	return errors.Join(failures, saveRatios(jsonPath, all))
}

// eachInput measures each input on a rig of its own, and joins their rows.
func eachInput[T fmt.Stringer](r *rig, inputs []T, measure func(*rig, T) ([]row, error), join func(rows, more []row) []row) (rows []row, _ error) {
	for _, input := range inputs {
		more, err := onNewRig(r.ctx, r.settings, fmt.Sprint(r.name, "-", input), func(r *rig) ([]row, error) { return measure(r, input) })
		if err != nil {
			return rows, fmt.Errorf("%s: %w", input, err)
		}
		rows = join(rows, more)
	}
	return rows, nil
}

func onNewRig(ctx context.Context, s settings, name string, measure func(*rig) ([]row, error)) ([]row, error) {
	r, err := newRig(ctx, s, name)
	if err != nil {
		return nil, err
	}
	rows, err := measure(r)
	return rows, errors.Join(err, r.close())
}
