package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/terminal"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// choice is a flag that takes one of a few words, and starts as the first.
type choice struct {
	value   string
	allowed []string
}

func newChoice(allowed ...string) *choice { return &choice{allowed[0], allowed} }

func (c *choice) String() string { return c.value }
func (c *choice) Type() string   { return strings.Join(c.allowed, "|") }

func (c *choice) Set(value string) error {
	if !slices.Contains(c.allowed, value) {
		return fmt.Errorf("use one of %s", strings.Join(c.allowed, ", "))
	}
	c.value = value
	return nil
}

// byteRate is a flag in bytes a second.
type byteRate int64

func (b *byteRate) String() string { return strconv.FormatInt(int64(*b), 10) }
func (*byteRate) Type() string     { return "bytes" }

func (b *byteRate) Set(value string) error {
	rate, err := humanize.ParseBytes(value)
	// A fraction of a byte must not round down to "no limit".
	if err != nil || rate > math.MaxInt64 || rate == 0 && value != "0" {
		return errors.New("use bytes a second, such as 500000, 20M or 1Gi, or 0 for no limit")
	}
	*b = byteRate(rate)
	return nil
}

// byteSize is a flag in bytes, which is zero only if it is not given.
type byteSize int64

func (b *byteSize) String() string { return strconv.FormatInt(int64(*b), 10) }
func (*byteSize) Type() string     { return "size" }

func (b *byteSize) Set(value string) error {
	size, err := humanize.ParseBytes(value)
	if err != nil || size > math.MaxInt64 || size == 0 {
		return errors.New("use a size above 0, such as 500G or 2Ti")
	}
	*b = byteSize(size)
	return nil
}

func addLogFlags(root *cobra.Command) {
	root.PersistentFlags().Var(newChoice("info", "debug", "warn", "error"), "log-level", "least level to log")
	root.PersistentFlags().Var(newChoice("text", "json"), "log-format", "format of the log")
}

// newLogger logs to stderr.
func newLogger(cmd *cobra.Command) *slog.Logger {
	levels := map[string]slog.Level{"debug": slog.LevelDebug, "warn": slog.LevelWarn, "error": slog.LevelError}
	options := &slog.HandlerOptions{Level: levels[cmd.Flag("log-level").Value.String()]}
	if cmd.Flag("log-format").Value.String() == "json" {
		return slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), options))
	}
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), options))
}

// outputFormat is the -o flag.
type outputFormat struct{ *choice }

func addOutputFlag(cmd *cobra.Command) *outputFormat {
	output := &outputFormat{newChoice("text", "json")}
	cmd.Flags().VarP(output, "output", "o", "format of the result")
	return output
}

func (o *outputFormat) isJSON() bool { return o.value == "json" }

// print writes a result to stdout, as JSON or else by calling text.
func (o *outputFormat) print(cmd *cobra.Command, value any, text func(io.Writer) error) error {
	if !o.isJSON() {
		return text(cmd.OutOrStdout())
	}
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// list shows one of the things that a dry run would change. Beside a result in JSON it goes to the log.
func (o *outputFormat) list(cmd *cobra.Command, format string, values ...any) {
	if o.isJSON() {
		newLogger(cmd).Info(fmt.Sprintf(format, values...))
		return
	}
	_, _ = io.WriteString(cmd.OutOrStdout(), terminal.Linef(format, values...)) // the summary's write fails too
}

const standardInput = "-"

// manifestFile is the -f flag.
type manifestFile struct{ path string }

func addFileFlag(cmd *cobra.Command) *manifestFile {
	file := &manifestFile{}
	cmd.Flags().StringVarP(&file.path, "filename", "f", "", "`file` with the LRCPool and its Secrets, or - for standard input")
	return file
}

// onlyFlags refuses arguments. The likely one is a manifest without its -f.
func onlyFlags(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%q belongs to no flag; name a manifest with -f FILE", args[0])
	}
	return nil
}

func (f *manifestFile) read(cmd *cobra.Command) ([]byte, error) {
	if f.path == "" {
		return nil, invalid(errors.New("name the pool's manifest with -f FILE"))
	}
	input := cmd.InOrStdin()
	if f.path != standardInput {
		file, err := os.Open(f.path)
		if err != nil {
			return nil, invalid(err)
		}
		defer func() { _ = file.Close() }()
		input = file
	}
	// The one byte more makes the parser refuse it.
	data, err := io.ReadAll(io.LimitReader(input, manifest.MaxSize+1))
	return data, invalid(err)
}

// load returns the pool with its Secrets.
func (f *manifestFile) load(cmd *cobra.Command) (pool.Config, error) {
	file, err := f.loadWhole(cmd)
	return file.Config, err
}

func (f *manifestFile) loadWhole(cmd *cobra.Command) (manifest.File, error) {
	data, err := f.read(cmd)
	if err != nil {
		return manifest.File{}, err
	}
	file, err := manifest.ParseFile(data)
	if err != nil {
		return manifest.File{}, invalid(fmt.Errorf("%s: %w", f.path, err))
	}
	return file, nil
}

func checkAddress(flag, address string) error {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("%s is %q; write it as host:port or :port", flag, address)
	}
	return nil
}

func checkOptionalAddress(flag, address string) error {
	return checkAddress(flag, cmp.Or(address, ":0"))
}
