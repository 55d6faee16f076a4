package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

// commandLine runs space-separated words, with a manifest on standard input.
func commandLine(t *testing.T, line string, config pool.Config) (code int, stdout, stderr string) {
	t.Helper()
	text, err := manifest.RenderWithSecrets(config)
	if err != nil {
		t.Fatal(err)
	}
	var out, log strings.Builder
	code = run(t.Context(), strings.Fields(line), strings.NewReader(string(text)), &out, &log)
	return code, out.String(), log.String()
}

func TestInvalidInputExitsWith2AndTouchesNothing(t *testing.T) {
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	p := pooltest.ThreeSite(t)
	absent := filepath.Join(t.TempDir(), "absent")
	refused := func(line, want string, config pool.Config) {
		t.Helper()
		if code, stdout, stderr := commandLine(t, "lrcpool "+line, config); code != exitInvalid || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%s: exit %d, %q, %q; want exit 2 and %q", line, code, stdout, stderr, want)
		}
	}
	for line, want := range map[string]string{
		"repiar":                             "repair",
		"encode":                             "-f FILE",
		"encode -f " + absent:                absent,
		"encode -f - extra":                  "extra",
		"serve pool.yaml":                    "-f FILE",
		"demo --files " + t.TempDir():        "with a file",
		"encode -f - --fast":                 "--fast",
		"encode -f - -o xml":                 "text, json",
		"encode -f - --source nope":          `"nope"`,
		"encode -f - --worker 2 --workers 2": "from 0 to 1",
		"encode -f - --bandwidth 0.1":        "bytes a second",
		"scrub -f - --workers 0":             "at least 1",
		"scrub -f - --concurrency -1":        "--concurrency",
		"reshape -f - --extra-space 0":       "above 0",
		"reshape -f - --accept-tolerance 0":  "--accept-tolerance is 0",
		"reshape -f - --from " + absent:      absent,
		"serve -f - --listen 7070":           "host:port",
		"operator --metrics-listen 0":        "host:port",
		"serve -f - --access-log /":          "--access-log",
		"serve -f - --max-requests 0":        "--max-requests",
		"status archive -f -":                "not both",
		"status -f - -n media":               "namespace",
		"status --kubeconfig " + absent:      absent,
		"demo --files " + absent:             "not a directory",
		"recover":                            "--endpoint",
		"recover --bucket east-0 --endpoint " + p.Config.Backends[0].Endpoint: "AWS_ACCESS_KEY_ID",
	} {
		refused(line, want, p.Config)
	}
	impossible := p.Config
	impossible.Code.K = 13
	refused("encode -f -", "13", impossible)
	refused("serve -f - --listen 127.0.0.1:0", "13", impossible)
	unsignable := p.Config
	unsignable.Gateway.Keys.AccessKeyID = "a/b"
	refused("serve -f - --listen 127.0.0.1:0", "AWS_ACCESS_KEY_ID", unsignable)
	if _, err := os.Stat(p.Dir(p.Member(0))); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a member's bucket exists: %v", err)
	}
}

func TestOnlyEncodeAndServeInitialise(t *testing.T) {
	p := pooltest.ThreeSite(t)
	path := filepath.Join(t.TempDir(), "report")
	for _, line := range []string{"status -f -", "scrub -f -", "repair -f - --report-file " + path} {
		if code, _, stderr := commandLine(t, "lrcpool "+line, p.Config); code != exitFailure || !strings.Contains(stderr, "lrcpool encode") {
			t.Errorf("%s on empty servers: exit %d, %q", line, code, stderr)
		}
	}
	if report, err := os.ReadFile(path); !strings.Contains(string(report), "not initialised") {
		t.Errorf("the report is %q, %v", report, err)
	}
	if code, _, stderr := commandLine(t, "lrcpool encode -f -", p.Config); code != 0 {
		t.Fatalf("encode: exit %d, %q", code, stderr)
	}
	if code, stdout, _ := commandLine(t, "lrcpool status -f -", p.Config); code != 0 || !strings.HasPrefix(stdout, "Pool test is Healthy") {
		t.Errorf("status: exit %d, %q", code, stdout)
	}
	east := p.Config.Backends[0]
	t.Setenv("AWS_ACCESS_KEY_ID", east.Keys.AccessKeyID)
	t.Setenv("AWS_SECRET_ACCESS_KEY", east.Keys.SecretAccessKey)
	line := "lrcpool recover -o json --region us-east-1 --bucket east-0 --endpoint " + east.Endpoint + "/"
	if code, stdout, stderr := commandLine(t, line, p.Config); code != 0 || !json.Valid([]byte(stdout)) || stderr != "" {
		t.Errorf("recover: exit %d, %q, %q", code, stdout, stderr)
	}

	for _, command := range []string{"repair", "scrub"} {
		code, _, stderr := commandLine(t, "lrcpool "+command+" -f - --group south", p.Config)
		if code != exitInvalid || !strings.Contains(stderr, `["east" "west" "north"]`) {
			t.Errorf("%s of no group: exit %d, %q", command, code, stderr)
		}
	}

	edited := p.Config
	edited.Code.K = 6
	if code, _, stderr := commandLine(t, "lrcpool encode -f -", edited); code != 0 {
		t.Errorf("another code, which only reshape records: exit %d, %q", code, stderr)
	}
	p.Sites.Stop()
	if code, stdout, _ := commandLine(t, "lrcpool status -f -", p.Config); code != exitFailure || strings.Count(stdout, "Unreachable") != 14 {
		t.Errorf("status with every site down: exit %d, %q", code, stdout)
	}
}

func TestPluginHelpNamesKubectl(t *testing.T) {
	code, stdout, _ := commandLine(t, "/usr/bin/kubectl-lrcpool status --help", pool.Config{})
	if code != 0 || !strings.Contains(stdout, "kubectl lrcpool status") {
		t.Errorf("exit %d, %q", code, stdout)
	}
}

func TestReportFileFitsATerminationMessage(t *testing.T) {
	report := repair.Report{Repaired: 1<<60 + 1, BytesReadByMember: map[string]int64{}}
	for i := range 512 {
		report.BytesReadByMember[fmt.Sprint("east/bucket-", i)] = 1
	}
	path := filepath.Join(t.TempDir(), "report")
	if err := writeReport(path, report, errors.New("first"+strings.Repeat("<é", 5000))); err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(path)
	var got struct {
		Error  string
		Report repair.Report
	}
	if err := errors.Join(err, json.Unmarshal(data, &got)); err != nil {
		t.Fatal(err)
	}
	if len(data) > maxReportSize || got.Report.Repaired != report.Repaired || !strings.HasPrefix(got.Error, "first<é") {
		t.Errorf("%d bytes: %.200s", len(data), data)
	}
}
