package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/cli/plan"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func TestSuggestPrintsAnEncryptedPoolThatGoesOnWriting(t *testing.T) {
	const (
		site        = "takes writes with any one site down"
		member      = "takes writes with any one member away"
		temporarily = ", by temporary layouts"
	)
	for _, c := range []struct {
		flags           string
		n, k            int
		writes, warning string
		plain           bool
	}{
		{flags: "--members 5", n: 5, k: 2, writes: member},
		{flags: "--members 14", n: 14, k: 11, writes: member},
		{flags: "--sites 2", n: 8, k: 4, writes: member, warning: "at least three sites"},
		{flags: "--sites 3", n: 15, k: 8, writes: site},
		{flags: "--sites 3 --members 6", n: 6, k: 3, writes: site + temporarily},
		{flags: "--sites 3 --members 14 --survive 6", n: 14, k: 7, writes: site},
		{flags: "--sites 4", n: 20, k: 13, writes: site},
		{flags: "--sites 7", n: 35, k: 28, writes: site},
		{flags: "--sites 12 --members 12", n: 12, k: 9, writes: site},
		{flags: "--sites 3 --pick 2 --encrypt", n: 15, k: 8, writes: site},
		{flags: "--sites 3 --pick 1 --encrypt=false", n: 6, k: 4, writes: site + temporarily, plain: true},
		{flags: "--members 14 --pick 2", n: 14, k: 11, writes: member + temporarily},
	} {
		var stdout, stderr strings.Builder
		exit := run(t.Context(), strings.Fields("lrcpool suggest "+c.flags), nil, &stdout, &stderr)
		if exit != 0 || !strings.Contains(stderr.String(), c.warning) || c.warning == "" && stderr.Len() > 0 {
			t.Errorf("%s: exit %d and %q, want the warning %q", c.flags, exit, &stderr, c.warning)
		}
		config, err := manifest.ParseWithoutSecrets([]byte(stdout.String()))
		st.Must(t, err)
		code, err := coder.New(fn.Must(coder.Resolve(config.Code)))
		st.Must(t, err)
		summary := plan.Summarize(code, fn.Map(config.Slots(), func(slot pool.Slot) string { return slot.Backend }))
		writes := member + temporarily
		if !slices.ContainsFunc(summary.Backends, func(b plan.BackendLoss) bool { return !b.Readable || !b.Writable }) {
			writes = site
			if slices.ContainsFunc(summary.Backends, func(b plan.BackendLoss) bool { return b.Temporary }) {
				writes += temporarily
			}
		} else if summary.WriteQuorum < summary.N {
			writes = member
		}
		if plain := config.Encryption == nil; summary.N != c.n || summary.K != c.k || writes != c.writes || plain != c.plain {
			t.Errorf("%s: n = %d, k = %d, plain is %t, and it %s", c.flags, summary.N, summary.K, plain, writes)
		}
		if text := stdout.String(); !strings.Contains(text, c.writes) || strings.Contains(text, "not encrypted") != c.plain {
			t.Errorf("%s: the comments do not say what the pool is", c.flags)
		}
	}
}
