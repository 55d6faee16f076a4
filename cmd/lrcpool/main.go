// Command lrcpool turns S3 buckets into one erasure-coded pool. Installed as
// kubectl-lrcpool it is also a kubectl plugin.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/terminal"
)

// version is set by the linker in releases.
var version string

const (
	exitFailure = 1
	exitInvalid = 2
	// As in a shell, the signal's number is added. A Job tells by it whether its
	// worker was stopped or killed.
	exitSignal = 128
)

func main() {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		number, _ := (<-signals).(syscall.Signal)
		// A second signal ends the process at once.
		signal.Stop(signals)
		cancel(signalError{number})
	}()
	log.SetOutput(terminal.Escaping(os.Stderr)) // net/http logs there what some servers say
	os.Exit(run(ctx, os.Args, os.Stdin, os.Stdout, os.Stderr))
}

func newRootCommand(program string) *cobra.Command {
	root := &cobra.Command{
		Use:   "lrcpool",
		Short: "Turn S3 buckets into one erasure-coded pool",
		Long: `lrcpool turns S3 buckets into one erasure-coded pool that repairs a lost
bucket from a few others near it. Start with "lrcpool demo".

-f FILE takes the same YAML as kubectl apply: one LRCPool and its Secrets. With
-f - it is read from standard input. Results go to standard output, and logs
and progress to standard error. Requests follow HTTPS_PROXY, HTTP_PROXY and
NO_PROXY. Named kubectl-lrcpool, this program also runs as "kubectl lrcpool".

Exit codes:
  0         success, even if repair or scrub finds a lost object
  1         a failure, even of one object
  2         a wrong flag, manifest or encryption key, or an unsafe bucket
  3 to 6    the pool's state, from status --exit-code
  130, 143  SIGINT or SIGTERM cut the work short`,
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	if strings.HasPrefix(filepath.Base(program), "kubectl-") {
		root.Annotations = map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl lrcpool"}
	}
	addLogFlags(root)
	root.AddCommand(
		newDemoCommand(),
		newPlanCommand(),
		newSuggestCommand(),
		newCheckCommand(),
		newServeCommand(),
		newEncodeCommand(),
		newRepairCommand(),
		newReshapeCommand(),
		newScrubCommand(),
		newCollectCommand(),
		newStatusCommand(),
		newHistoryCommand(),
		newRestoreCommand(),
		newRotateKeyCommand(),
		newRecoverCommand(),
		newSalvageCommand(),
		newOperatorCommand(),
	)
	return root
}

func buildVersion() string {
	var module string
	if info, ok := debug.ReadBuildInfo(); ok {
		module = info.Main.Version
	}
	return cmp.Or(version, module, "(devel)")
}

// run returns the exit code.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	stdout, stderr = terminal.Escaping(stdout), terminal.Escaping(stderr)
	root := newRootCommand(args[0])
	root.SetArgs(args[1:])
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	// Whatever fails before a command starts is a mistake in the command line.
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := cmp.Or(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		started = err == nil
		return err
	}

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !started {
		_, _ = fmt.Fprintf(stderr, "%s: %v\nSee \"%[1]s --help\".\n", cmd.CommandPath(), err)
		return exitInvalid
	}
	_, _ = fmt.Fprintf(stderr, "%s: %s\n", cmd.CommandPath(), terminal.ErrorText(err))
	if stopped, ok := errors.AsType[signalError](context.Cause(ctx)); ok {
		return exitSignal + int(stopped.signal)
	}
	if errors.As(err, new(invalidError)) {
		return exitInvalid
	}
	if state, ok := errors.AsType[stateError](err); ok {
		return state.code
	}
	return exitFailure
}

// stateError is a pool that is not healthy, with the exit code for its state.
type stateError struct {
	error
	code int
}

func (e stateError) Unwrap() error { return e.error }

// signalError is the cause of the context's end. It is a context.Canceled too.
type signalError struct{ signal syscall.Signal }

func (e signalError) Error() string { return "stopped by a signal: " + e.signal.String() }
func (signalError) Unwrap() error   { return context.Canceled }

type invalidError struct{ error }

func (e invalidError) Unwrap() error { return e.error }

// invalid marks an error, if there is one, as the fault of the input.
func invalid(err error) error {
	if err == nil {
		return nil
	}
	return invalidError{err}
}
