package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/terminal"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
)

func newHistoryCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "history [NAME | -f FILE]",
		Short: "List who changed what, and when",
		Long: `History prints each change of an object or a bucket, oldest first, with its time,
access key and client address. It reaches back as far as spec.collect.history,
and changes nothing. With -o json each line is one object. Without -f it runs in
a gateway pod of the cluster's pool.`,
	}
	var since moment
	t, output, flags := addTargetFlags(cmd), addOutputFlag(cmd), cmd.Flags()
	bucket := flags.String("bucket", "", "only this `bucket`")
	prefix := flags.String("prefix", "", "only the keys that start with this `text`")
	flags.Var(&since, "since", "a time such as 2030-12-31T23:59:00Z, or how long ago, such as 90m")
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		if inCluster(cmd) {
			return t.inGateway(cmd, names)
		}
		return t.open(cmd, true, func(ctx context.Context, a *admin.Admin) error {
			v, err := a.Log.Look(ctx)
			if err != nil {
				return err
			}
			matched := false
			for c, err := range v.History(since.UnixMilli()).All(ctx) {
				if err == nil && c.Bucket == cmp.Or(*bucket, c.Bucket) && strings.HasPrefix(c.Name, *prefix) {
					matched = true
					err = printChange(cmd.OutOrStdout(), c, output.isJSON())
				}
				if err != nil {
					return err
				}
			}
			if !matched {
				newLogger(cmd).Info("no change matches; look for a slip in --bucket or --prefix, or give an earlier --since")
			}
			return nil
		})
	}
	return cmd
}

func printChange(w io.Writer, c *state.Change, asJSON bool) error {
	when, version := time.UnixMilli(c.Time).UTC().Format(milliseconds), store.VersionID(c.Version)
	if asJSON {
		return json.NewEncoder(w).Encode(struct {
			Time      string       `json:"time"`
			By        string       `json:"by,omitempty"`
			Address   string       `json:"address,omitempty"`
			Action    state.Action `json:"action"`
			Bucket    string       `json:"bucket"`
			Key       string       `json:"key,omitempty"`
			VersionID string       `json:"versionId,omitempty"`
			Size      int64        `json:"size"`
			Detail    string       `json:"detail,omitempty"`
		}{when, c.By.Name, c.By.Address, c.Action, c.Bucket, c.Name, version, c.Size, c.Detail})
	}
	what := c.Detail
	if c.Name != "" {
		what = fmt.Sprintf("%q  %d bytes  %s", c.Name, c.Size, version)
	}
	line := fmt.Sprintf("%s  %-20s  %-15s  %-16s  %s  %s", when, cmp.Or(c.By.Name, "-"), cmp.Or(c.By.Address, "-"), c.Action, c.Bucket, what)
	_, err := io.WriteString(w, terminal.Linef("%s", strings.TrimSpace(line)))
	return err
}
