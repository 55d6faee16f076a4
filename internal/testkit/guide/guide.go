//go:build clients || e2e

// Package guide follows docs/start/set-up-a-pool.md and the pages after it as a reader would,
// with their own commands. The tests that use it lie two folders below the checkout.
package guide

import (
	"bufio"
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	checkout = "../.."
	patience = 12 * time.Minute
)

var (
	shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")
	yamlBlock  = regexp.MustCompile("(?s)```yaml\n(.*?)```")
)

// Reader has a home of its own, and none of the caller's AWS settings or proxies.
type Reader struct {
	// Page is the text to follow, with a free port in place of 7070.
	Page string
	// Profile is run before each script, as a terminal remembers what was typed.
	Profile string

	t    *testing.T
	home string
}

// Install follows the page's first section.
func Install(t *testing.T) *Reader {
	t.Helper()
	r := &Reader{t: t, home: t.TempDir()}
	r.Open("start/set-up-a-pool.md")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	r.check(err)
	r.check(listener.Close())
	r.Page = strings.ReplaceAll(r.Page, "7070", strconv.Itoa(listener.Addr().(*net.TCPAddr).Port))

	install := r.command(t.Context(), r.Blocks("Install", 1)[0])
	install.Env = append(os.Environ(), "GOBIN="+r.home) // Go's caches are in the real home.
	if output, err := install.CombinedOutput(); err != nil {
		t.Fatalf("install: %v\n%s", err, output)
	}
	return r
}

// Open turns to a page of the manual.
func (r *Reader) Open(name string) {
	r.t.Helper()
	page, err := os.ReadFile(checkout + "/docs/" + name)
	r.check(err)
	r.Page = string(page)
}

// Blocks returns the shell blocks of a section. The count keeps a block that is
// added to the page from going untested.
func (r *Reader) Blocks(heading string, count int) []string {
	r.t.Helper()
	_, section, _ := strings.Cut(r.Page, "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	var blocks []string
	for _, match := range shellBlock.FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) != count {
		r.t.Fatalf("the section %q has %d shell blocks, want %d", heading, len(blocks), count)
	}
	return blocks
}

// Describe writes the manifest for three providers, and returns what plan says of it.
func (r *Reader) Describe(providers []pool.Backend) string {
	r.t.Helper()
	blocks := r.Blocks("Describe the pool", 2)
	r.Run(blocks[0], "")
	path := filepath.Join(r.home, "pool.yaml")
	data, err := os.ReadFile(path)
	r.check(err)
	head, secrets, _ := strings.Cut(string(data), "\n##")
	text := head + "\n#" + strings.ReplaceAll(secrets, "\n#", "\n")
	for i, provider := range providers {
		site := "site-" + strconv.Itoa(i+1)
		for placeholder, value := range map[string]string{
			"https://" + site + ".example": provider.Endpoint,
			`AWS_ACCESS_KEY_ID: ""`:        "AWS_ACCESS_KEY_ID: " + strconv.Quote(provider.Keys.AccessKeyID),
			`AWS_SECRET_ACCESS_KEY: ""`:    "AWS_SECRET_ACCESS_KEY: " + strconv.Quote(provider.Keys.SecretAccessKey),
		} {
			if !strings.Contains(text, placeholder) || i == 0 && !strings.Contains(r.Page, placeholder) {
				r.t.Fatalf("%s must be both in the page and in\n%s", placeholder, text)
			}
			text = strings.Replace(text, placeholder, value, 1)
		}
	}
	const blankKey = `key: ""`
	if !strings.Contains(text, blankKey) || !strings.Contains(r.Page, blankKey) {
		r.t.Fatalf("%s must be both in the page and in\n%s", blankKey, text)
	}
	text = strings.Replace(text, blankKey, "key: "+strconv.Quote(pool.NewKey().Base64()), 1)
	r.check(os.WriteFile(path, []byte(text), 0o600))
	return r.Run(blocks[1], "Backends")
}

// DescribeSite pastes the YAML of the page on adding a site into a copy of the manifest.
func (r *Reader) DescribeSite(provider pool.Backend) {
	r.t.Helper()
	r.Run(r.Blocks("Edit the manifest", 1)[0], "")
	filled := strings.NewReplacer(
		"https://site-4.example", provider.Endpoint,
		`AWS_ACCESS_KEY_ID: ""`, "AWS_ACCESS_KEY_ID: "+strconv.Quote(provider.Keys.AccessKeyID),
		`AWS_SECRET_ACCESS_KEY: ""`, "AWS_SECRET_ACCESS_KEY: "+strconv.Quote(provider.Keys.SecretAccessKey),
	).Replace(r.Page)
	blocks := yamlBlock.FindAllStringSubmatch(filled, -1)
	backend, group, secret := blocks[0][1], blocks[1][1], blocks[2][1]

	path := filepath.Join(r.home, "next.yaml")
	data, err := os.ReadFile(path)
	r.check(err)
	text := strings.Replace(string(data), "  groups:\n", backend+"  groups:\n", 1)
	text = strings.Replace(text, "\n---\n", "\n"+group+"---\n", 1)
	r.check(os.WriteFile(path, []byte(text+secret), 0o600))
}

// Store follows the section that writes the object.
func (r *Reader) Store() {
	r.t.Helper()
	r.Run(r.Blocks("Store an object", 1)[0], "upload: ")
}

// ReadBack follows the section that reads it.
func (r *Reader) ReadBack() {
	r.t.Helper()
	r.Run(r.Blocks("Read it back", 1)[0], "Files - and LICENSE are identical")
}

// Try runs a script in the checkout until a command fails, and returns all it printed.
func (r *Reader) Try(script string) (string, error) {
	ctx, cancel := context.WithTimeout(r.t.Context(), patience)
	defer cancel()
	output, err := r.command(ctx, script).CombinedOutput()
	return string(output), err
}

// Run is Try for a script that must succeed and print want.
func (r *Reader) Run(script, want string) string {
	r.t.Helper()
	output, err := r.Try(script)
	if err != nil || !strings.Contains(output, want) {
		r.t.Fatalf("%s\ngave %v, and should print %q:\n%s", script, err, want, output)
	}
	return output
}

// Leave starts one command that runs until the test ends, and returns the first
// line that it prints with the prefix.
func (r *Reader) Leave(command, prefix string) string {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), patience)
	cmd := r.command(ctx, "exec "+command)
	cmd.Stderr = r.t.Output()
	stdout, err := cmd.StdoutPipe()
	r.check(err)
	r.check(cmd.Start())
	r.t.Cleanup(func() { cancel(); _ = cmd.Wait() })
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		if line := strings.TrimSpace(lines.Text()); strings.HasPrefix(line, prefix) {
			return line
		}
	}
	r.t.Fatalf("%s ended before it printed %q", command, prefix)
	return ""
}

func (r *Reader) command(ctx context.Context, script string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "bash", "-euo", "pipefail", "-c", r.Profile+"\n"+script)
	cmd.Dir, cmd.WaitDelay = checkout, time.Second
	cmd.Env = []string{
		// Debian's aws comes before any other, as in the other tests of clients.
		"PATH=" + r.home + ":/usr/bin:" + os.Getenv("PATH"), "HOME=" + r.home, "TMPDIR=" + r.home,
		"LC_ALL=C.UTF-8", "AWS_EC2_METADATA_DISABLED=true",
	}
	return cmd
}

func (r *Reader) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}
