//go:build providers

package mixed_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/testkit/built"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	"github.com/lrcpool/lrcpool/internal/testkit/providers"
)

// bucket is the pool's own.
const bucket = "files"

// world is the three-site pool with a server at each site. It knows only the binary, its output and S3.
type world struct {
	*testing.T
	config pool.Config
	sites  map[string]*providers.Server
	// objects is what bucket should hold.
	objects map[string][]byte
	// edits are pairs of texts to replace in the manifest, for what config cannot say.
	edits []string
}

// newWorld puts the kinds at east, west and north.
func newWorld(t *testing.T, kinds ...providers.Kind) *world {
	w := &world{T: t, config: locals3.Layout("mixed", locals3.ThreeSite()), sites: map[string]*providers.Server{}, objects: map[string][]byte{}}
	for i, kind := range kinds {
		name := w.config.Backends[i].Name
		w.sites[name] = providers.Start(t, kind)
		w.config.Backends[i] = w.sites[name].Backend(name)
		for _, location := range w.config.Groups[i].Members {
			must(t, w.site(name).MakeBucket(t.Context(), location.Bucket, minio.MakeBucketOptions{}))
		}
	}
	return w
}

func (w *world) site(name string) *minio.Client {
	return pooltest.Client(w, w.sites[name].Backend(name))
}

// command prepares the binary to run on the manifest as it is now.
func (w *world) command(args ...string) *exec.Cmd {
	w.Helper()
	binary, err := built.Lrcpool()
	must(w.T, err)
	text, err := manifest.RenderWithSecrets(w.config)
	must(w.T, err)
	file := filepath.Join(w.TempDir(), "pool.yaml")
	must(w.T, os.WriteFile(file, []byte(strings.NewReplacer(w.edits...).Replace(string(text))), 0o600))
	return exec.CommandContext(w.Context(), binary, append(args, "-f", file)...)
}

// run wants an exit code of a command, and decodes its result.
func run[Result any](w *world, exit int, args ...string) (result Result) {
	w.Helper()
	cmd := w.command(append(args, "-o", "json")...)
	var log bytes.Buffer
	cmd.Stderr = &log
	output, err := cmd.Output()
	if cmd.ProcessState.ExitCode() != exit {
		w.Fatalf("lrcpool %s: %v, want exit code %d\n%s%s", args, err, exit, output, &log)
	}
	must(w.T, json.Unmarshal(output, &result))
	return result
}

type finding struct{ Level, Check, Problem string }

// check returns the findings that call for action.
func (w *world) check(exit int) []finding {
	w.Helper()
	findings := run[struct{ Findings []finding }](w, exit, "check").Findings
	// Garage does not say whether it has Object Lock or lifecycle rules.
	return slices.DeleteFunc(findings, func(f finding) bool { return f.Level == "unknown" && (f.Check == "lock" || f.Check == "expiry") })
}

// expectState returns what status has to say besides.
func (w *world) expectState(state string) string {
	w.Helper()
	got := run[struct {
		State    string
		Messages []string
		Groups   any
	}](w, 0, "status")
	if got.State != state {
		w.Fatalf("want %s, got %+v", state, got)
	}
	return strings.Join(got.Messages, "\n")
}

// serve starts a gateway. stop lets its writes finish.
func (w *world) serve(flags ...string) (gateway *minio.Client, stop func()) {
	w.Helper()
	cmd := w.command(append([]string{"serve", "--cache-mib", "0", "--listen", "127.0.0.1:0"}, flags...)...)
	var log bytes.Buffer
	cmd.Stderr = &log
	output, err := cmd.StdoutPipe()
	must(w.T, err)
	must(w.T, cmd.Start())
	stop = func() {
		_ = cmd.Process.Signal(syscall.SIGTERM) // it may have ended
		_ = cmd.Wait()
	}
	w.Cleanup(func() {
		stop()
		if w.Failed() {
			w.Logf("the gateway's log:\n%s", &log)
		}
	})
	for lines := bufio.NewScanner(output); lines.Scan(); {
		endpoint := regexp.MustCompile(`http://127\.0\.0\.1:\d+`).FindString(lines.Text())
		if endpoint != "" {
			return pooltest.Client(w, pool.Backend{Endpoint: endpoint, Keys: w.config.Gateway.Keys}), stop
		}
	}
	w.Fatal("the gateway did not start")
	return nil, nil
}

// put uploads an object that the pool should come to hold. One of over 5 MiB goes in parts.
func (w *world) put(client *minio.Client, to, key string, size int) {
	w.Helper()
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(len(w.objects)), byte(size)}).Read(data)
	_, err := client.PutObject(w.Context(), to, key, bytes.NewReader(data), int64(size), minio.PutObjectOptions{PartSize: 5 << 20, DisableMultipart: size > 10<<20})
	must(w.T, err)
	w.objects[key] = data
}

func (w *world) remove(gateway *minio.Client, key string) {
	w.Helper()
	must(w.T, gateway.RemoveObject(w.Context(), bucket, key, minio.RemoveObjectOptions{}))
	delete(w.objects, key)
}

func (w *world) keys() []string { return slices.Sorted(maps.Keys(w.objects)) }

// expectListing compares one listing, through all its pages, with the objects.
func (w *world) expectListing(gateway *minio.Client, options minio.ListObjectsOptions) {
	w.Helper()
	var got, want []string
	for object := range gateway.ListObjectsIter(w.Context(), bucket, options) {
		must(w.T, object.Err)
		got = append(got, object.Key)
	}
	for _, key := range w.keys() {
		rest, matches := strings.CutPrefix(key, options.Prefix)
		if !matches || key <= options.StartAfter {
			continue
		}
		folder, _, inFolder := strings.Cut(rest, "/")
		if inFolder && !options.Recursive {
			key = options.Prefix + folder + "/"
		}
		want = append(want, key)
	}
	// A page has its folders after its objects.
	slices.Sort(got)
	if want = slices.Compact(want); !slices.Equal(got, want) {
		w.Errorf("prefix %q after %q, recursive %t, by %d: listed %q, want %q", options.Prefix, options.StartAfter, options.Recursive, options.MaxKeys, got, want)
	}
}

// expectObjects lists and reads everything.
func (w *world) expectObjects(gateway *minio.Client) {
	w.Helper()
	w.expectListing(gateway, minio.ListObjectsOptions{Recursive: true})
	w.expectListing(gateway, minio.ListObjectsOptions{Recursive: true, MaxKeys: 7})
	w.expectListing(gateway, minio.ListObjectsOptions{MaxKeys: 3})
	for key, want := range w.objects {
		object, err := gateway.GetObject(w.Context(), bucket, key, minio.GetObjectOptions{})
		must(w.T, err)
		got, err := io.ReadAll(object)
		if err = errors.Join(err, object.Close()); err != nil || !bytes.Equal(got, want) {
			w.Fatalf("%q: read %d bytes, and error %v; want the %d that were stored", key, len(got), err, len(want))
		}
	}
}

// storedAt adds up what a site's members hold, as the server itself lists it.
func (w *world) storedAt(name string) (size int64) {
	w.Helper()
	for _, slot := range w.config.Slots() {
		if slot.Backend != name {
			continue
		}
		for file := range w.site(name).ListObjectsIter(w.Context(), slot.Bucket, minio.ListObjectsOptions{Recursive: true}) {
			must(w.T, file.Err)
			size += file.Size
		}
	}
	return size
}
