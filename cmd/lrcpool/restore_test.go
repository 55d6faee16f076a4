package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/lifecycle"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

func TestTheHistoryGivesTheTimeToRestore(t *testing.T) {
	const key = "a\x1b[2J\nb"
	p, good := pooltest.ThreeSite(t), st.Bytes(1, 5000)
	s := st.New(t, p, st.Options())
	st.Put(t, s, key, good)
	st.Put(t, s, "other", good)
	ctx := store.As(t.Context(), store.Actor{Name: "app", Address: "192.0.2.1"})
	fn.Must(s.Store.Put(ctx, st.Bucket, key, strings.NewReader("bad"), 3, store.PutOptions{}))
	rules := fn.Must(lifecycle.Declared([]pool.LifecycleRule{{ID: "slip", Prefix: "a", ExpirationDate: "1999-01-01"}}))
	st.Must(t, s.Store.Configure(ctx, state.Configure{Bucket: st.Bucket, Documents: map[string]string{state.Lifecycle: string(rules.XML())}}))
	st.Must(t, s.Close(t.Context()))

	expectOutput(t, p.Config, "history -f - --since 1h", 0, "192.0.2.1", `"a\x1b[2J\nb"  3 bytes`, "configure-bucket")
	if got := expectOutput(t, p.Config, "history -f - --bucket another", 0, "no change matches"); got != "" {
		t.Errorf("another bucket has %q", got)
	}
	lines := strings.Split(strings.TrimSpace(expectOutput(t, p.Config, "history -f - -o json --prefix a", 0, `"by":"app"`)), "\n")
	var first struct{ Time, Key string }
	if err := json.Unmarshal([]byte(lines[0]), &first); err != nil || len(lines) != 2 || first.Key != key {
		t.Fatalf("%v from %q", err, lines)
	}
	expectOutput(t, p.Config, "collect -f - --dry-run", 0, `Would expire the object "`+st.Bucket+`/a\x1b[2J\nb", by rule "slip".`, "would expire 1 objects")

	line := "restore -f - --bucket " + st.Bucket + " --as-of "
	expectOutput(t, p.Config, line+"2d", exitInvalid, "the earliest time possible")
	expectOutput(t, p.Config, line+first.Time+" --dry-run", 0, `Would replace "a\x1b[2J\nb".`, "Would restore 1 keys")
	_, undo, _ := strings.Cut(expectOutput(t, p.Config, line+first.Time, 0, "Restored 1 keys", "expire 1 of these keys again"), "  lrcpool ")
	s = st.Open(t, p.Config, st.Options())
	st.Expect(t, s, key, good)
	expectOutput(t, p.Config, undo, 0, "Restored 1 keys")
	st.Expect(t, s, key, []byte("bad"))
}

func TestAMomentIsNeverGuessed(t *testing.T) {
	now, exact := time.Now(), time.Date(2030, 12, 31, 22, 59, 0, 0, time.UTC)
	for text, want := range map[string]time.Time{
		"2030-12-31T22:59:00Z": exact, "2030-12-31 23:59:00+01:00": exact, "90m": now.Add(-90 * time.Minute), "2d12h ago": now.Add(-60 * time.Hour),
		"2030-12-31T22:59:00": {}, "2030-12-31": {}, "14:30": {}, "5": {}, "-1h": {}, "1.5d": {}, "": {}, " ago": {},
	} {
		var got moment
		if err := got.Set(text); (err != nil) != want.IsZero() || got.Sub(want).Abs() > time.Minute {
			t.Errorf("%q gives %v and %v", text, got.Time, err)
		}
	}
}

func TestShellWordsReadBack(t *testing.T) {
	for _, word := range []string{"plain/", "", "it's $HOME *", "a\n\x1b\\'b"} {
		quoted := shellWords(word)
		if got, err := exec.CommandContext(t.Context(), "bash", "-c", "printf %s "+quoted).Output(); string(got) != word || quoted != fn.Printable(quoted) {
			t.Errorf("%q reads back as %q: %v", quoted, got, err)
		}
	}
}

func TestOnAClustersPoolTheCommandRunsInAGatewayPod(t *testing.T) {
	dir := t.TempDir()
	kubeconfig := filepath.Join(dir, "config")
	st.Must(t, os.WriteFile(kubeconfig, []byte(`{current-context: c, contexts: [{name: c, context: {cluster: c}}], clusters: [{name: c, cluster: {server: "http://unused.invalid"}}]}`), 0o600))
	st.Must(t, os.WriteFile(filepath.Join(dir, "kubectl"), []byte("#!/bin/sh\nprintf '%s|' \"$@\"\nexit 2\n"), 0o700))
	t.Setenv("PATH", dir)
	t.Setenv("KUBECONFIG", kubeconfig)
	code, got, stderr := commandLine(t, "kubectl-lrcpool restore archive -n media --bucket b --as-of 2030-01-01T01:00:00+01:00 --dry-run", pool.Config{})
	want := "--namespace=media|exec|deployment/archive-gateway|--container=serve|--|/lrcpool|restore|-f|/etc/lrcpool/pool.yaml|" +
		"--as-of=2030-01-01T00:00:00.000Z|--bucket=b|--dry-run=true|--invoked-as=kubectl lrcpool restore archive --namespace=media|"
	if code != exitInvalid || got != want {
		t.Errorf("exit %d, %q, %q", code, got, stderr)
	}
}
