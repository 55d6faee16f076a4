//go:build clients

// Package clients runs real S3 clients against the gateway.
package clients

import (
	"bytes"
	"context"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

var check = gatewaytest.Check

// client copies directory trees to and from a bucket.
type client interface {
	makeBucket()
	// upload makes the bucket hold a tree, and checks it if the client can.
	upload(dir string)
	download(dir string)
}

var clients = map[string]func(session) client{
	"aws-cli":  func(s session) client { return awsCLI{s} },
	"rclone":   func(s session) client { return rclone{s} },
	"s3cmd":    func(s session) client { return s3cmd{s} },
	"restic":   func(s session) client { return restic{s} },
	"aws-sdk":  newSDK,
	"minio-go": newMinio,
}

// TestRoundTrip has every client store a tree in a healthy pool. With a site
// down it then reads that tree, replaces it and reads the new one. Clients frame
// and checksum uploads differently over TLS, so each runs both ways.
func TestRoundTrip(t *testing.T) {
	plain := gatewaytest.Start(t, gatewaytest.Options{})
	gateways := map[string]*gatewaytest.Gateway{
		"http":  plain,
		"https": gatewaytest.Replica(t, plain.Pool, gatewaytest.Options{TLS: true}),
	}
	phase := func(name string, test func(*testing.T, client)) {
		t.Run(name, func(t *testing.T) {
			for scheme, g := range gateways {
				for name, connect := range clients {
					t.Run(name+"/"+scheme, func(t *testing.T) {
						t.Parallel()
						test(t, connect(newSession(t, g, name+"-"+scheme)))
					})
				}
			}
		})
	}
	before, after := makeTree(t, 1), makeTree(t, 2)

	phase("healthy", func(t *testing.T, c client) {
		c.makeBucket()
		c.upload(before)
		downloads(t, c, before)
	})
	for _, g := range gateways {
		check(t, g.Store.Flush(t.Context()))
	}
	plain.Pool.StopSite("east")
	phase("site down", func(t *testing.T, c client) {
		downloads(t, c, before)
		c.upload(after)
		downloads(t, c, after)
	})
}

// makeTree has real source files, awkward names and sizes, and a file that
// every client splits into parts. Versions add, change and remove files.
func makeTree(t *testing.T, version byte) string {
	t.Helper()
	root, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output()
	check(t, err)
	dir := pooltest.TempDir(t)
	source := func(name string) fs.FS { return os.DirFS(filepath.Join(strings.TrimSpace(string(root)), "src", name)) }
	check(t, os.CopyFS(filepath.Join(dir, "compress"), source("compress")))
	only := []string{"bufio", "sort"}[version-1]
	check(t, os.CopyFS(filepath.Join(dir, only), source(only)))
	for name, size := range map[string]int{
		"empty": 0, "one byte": int(version), "a+b=c&d%20é 日本": 5000 + int(version), "large": 17<<20 + int(version),
	} {
		check(t, os.WriteFile(filepath.Join(dir, name), gatewaytest.Bytes(version, size), 0o600))
	}
	return dir
}

func readTree(t *testing.T, dir string) map[string][]byte {
	t.Helper()
	files := map[string][]byte{}
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[name], err = os.ReadFile(filepath.Join(dir, name))
		}
		return err
	}))
	return files
}

func downloads(t *testing.T, c client, original string) {
	t.Helper()
	dir := pooltest.TempDir(t)
	c.download(dir)
	got, want := readTree(t, dir), readTree(t, original)
	for name, content := range want {
		if copied, ok := got[name]; !ok || !bytes.Equal(copied, content) {
			t.Errorf("%s is missing or differs: %d bytes, want %d", name, len(copied), len(content))
		}
	}
	if len(got) != len(want) {
		t.Errorf("%d files came back, want %d", len(got), len(want))
	}
}

// tool returns the path that hack/tool prints.
func tool(t *testing.T, name string) string {
	t.Helper()
	path, err := exec.CommandContext(t.Context(), "../../hack/tool", name).Output()
	check(t, err)
	return strings.TrimSpace(string(path))
}

// session is one client's bucket, and a home in which it finds no settings.
type session struct {
	*gatewaytest.Gateway
	t            *testing.T
	bucket, home string
	// authority is the file with the gateway's certificate, if it has one.
	authority string
	// user runs the programs, or if it is nil the test's own user does.
	user *syscall.Credential
}

func newSession(t *testing.T, g *gatewaytest.Gateway, bucket string) session {
	t.Helper()
	s := session{Gateway: g, t: t, bucket: bucket, home: t.TempDir()}
	if g.Access.TLSCert != nil {
		s.authority = filepath.Join(s.home, "ca.pem")
		check(t, os.WriteFile(s.authority, g.Access.TLSCert, 0o600))
	}
	return s
}

// command inherits no environment, so no proxy, profile or other key.
func (s session) command(ctx context.Context, program string, arguments ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, program, arguments...)
	command.Dir, command.SysProcAttr = s.home, &syscall.SysProcAttr{Credential: s.user}
	command.Env = []string{
		"PATH=/usr/bin:/bin", "HOME=" + s.home, "LC_ALL=C.UTF-8",
		"AWS_ACCESS_KEY_ID=" + s.Access.Keys.AccessKeyID, "AWS_SECRET_ACCESS_KEY=" + s.Access.Keys.SecretAccessKey,
		"AWS_DEFAULT_REGION=us-east-1", "AWS_EC2_METADATA_DISABLED=true",
	}
	return command
}

// run runs one of Debian's clients to success.
func (s session) run(dir string, environment []string, program string, arguments ...string) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), 5*time.Minute)
	defer cancel()
	if !filepath.IsAbs(program) {
		program = filepath.Join("/usr/bin", program)
	}
	command := s.command(ctx, program, arguments...)
	command.Dir, command.Env = dir, append(command.Env, environment...)
	if output, err := command.CombinedOutput(); err != nil {
		s.t.Fatalf("%s %s: %v\n%s", program, strings.Join(arguments, " "), err, output)
	}
}

// trusting adds a client's flag for a certificate authority, when there is one.
func (s session) trusting(flag string, arguments ...string) []string {
	if s.authority == "" {
		return arguments
	}
	return append([]string{flag + "=" + s.authority}, arguments...)
}
