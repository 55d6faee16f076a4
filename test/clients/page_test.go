//go:build clients

package clients

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/http/httputil"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/jobs/scrub"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/testkit/built"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

const pageText = "document.body.innerText"

// servePage runs a gateway until the test ends, and returns its page's address and a way to read its log.
func servePage(t *testing.T, config pool.Config, probeInterval string, flags ...string) (url string, log func() string) {
	t.Helper()
	text, err := manifest.RenderWithSecrets(config)
	check(t, err)
	program, err := built.Lrcpool()
	check(t, err)
	output, err := os.Create(filepath.Join(t.TempDir(), "log"))
	check(t, err)
	log = func() string { return string(fn.Must(os.ReadFile(output.Name()))) }
	command := exec.CommandContext(t.Context(), program, append([]string{"serve", "-f", "-", "--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"}, flags...)...)
	command.Stdin = strings.NewReader(strings.Replace(string(text), "\nspec:\n", "\nspec:\n  probeInterval: "+probeInterval+"\n", 1))
	command.Stdout, command.Stderr = output, output
	check(t, command.Start())
	t.Cleanup(func() {
		_ = command.Wait() // the test's context has killed it
		if t.Failed() {
			t.Logf("serve logged:\n%s", log())
		}
		check(t, output.Close())
	})
	awaitText(t, log, "Serving pool")
	return "http://" + regexp.MustCompile(`"serving metrics" address=(\S+)`).FindStringSubmatch(log())[1] + "/", log
}

func awaitText(t *testing.T, text func() string, want string) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !strings.Contains(text(), want); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("no %q in\n%s", want, text())
		}
	}
}

// fetchPage returns the headers too.
func fetchPage(t *testing.T, url string) string {
	t.Helper()
	answer, err := http.Get(url)
	check(t, err)
	text, err := httputil.DumpResponse(answer, true)
	check(t, errors.Join(err, answer.Body.Close()))
	return string(text)
}

// inspect has the page fit wide and narrow screens, light and dark. It saves pictures in the directory LRCPOOL_PICTURES, if that is set.
func (b *browser) inspect(name string) {
	b.t.Helper()
	for _, width := range []int{340, 900} {
		for scheme, background := range map[string]string{"light": "rgb(244, 245, 247)", "dark": "rgb(17, 20, 24)"} {
			b.must("Emulation.setDeviceMetricsOverride", object{"width": width, "height": 600, "deviceScaleFactor": 1, "mobile": false})
			b.must("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}})
			b.await("getComputedStyle(document.body).backgroundColor", background)
			b.await("document.documentElement.scrollWidth <= innerWidth", "true")
			b.picture(fmt.Sprintf("%s-%d-%s", name, width, scheme), width, "footer")
			b.picture(fmt.Sprintf("%s-%d-%s-top", name, width, scheme), width, "#sites")
		}
	}
}

// picture reaches down to the end of an element.
func (b *browser) picture(name string, width int, last string) {
	b.t.Helper()
	dir := os.Getenv("LRCPOOL_PICTURES")
	if dir == "" {
		return
	}
	bottom, err := strconv.ParseFloat(b.await(fmt.Sprintf("document.querySelector(%q).getBoundingClientRect().bottom", last)), 64)
	check(b.t, err)
	params := object{"captureBeyondViewport": true, "clip": object{"x": 0, "y": 0, "width": width, "height": int(bottom) + 11, "scale": 1}}
	picture := b.retry("Page.captureScreenshot", params, func(r result) bool { return len(r.Data) > 0 })
	check(b.t, os.WriteFile(filepath.Join(dir, name+".png"), picture.Data, 0o600))
}

func TestThePageFollowsASiteThatGoesDown(t *testing.T) {
	for name, c := range map[string]struct {
		code         coder.Params
		whole, after int
	}{
		"14": {locals3.ThreeSite(), 6, 1},
		"60": {coder.Params{R: 4, Delta: 2, K: 32, N: 60}, 21, 16},
	} {
		t.Run(name, func(t *testing.T) {
			p := pooltest.New(t, c.code)
			p.Config.Name = "archive"
			options := st.Options()
			options.Blobs.BallastSize = 1024
			a := st.New(t, p, options)
			for i := range 3 {
				st.Put(t, a, fmt.Sprint(i), st.Bytes(1, 1<<20))
			}
			check(t, a.Store.CreateBucket(t.Context(), "backups"))
			_, err := a.Store.Put(t.Context(), "backups", "one", bytes.NewReader(st.Bytes(2, 1<<20)), 1<<20, store.PutOptions{})
			check(t, errors.Join(err, a.Flush(t.Context())))
			_, err = scrub.Run(t.Context(), a, scrub.Options{})
			check(t, err)

			url, _ := servePage(t, p.Config, "1s")
			b := newBrowser(t)
			b.must("Page.navigate", object{"url": url})
			b.await(pageText, "Pool archive is Healthy", fmt.Sprintf("Survives %d more", c.whole), "3\t3.0 MiB", "Last scrub\n2")
			b.await(`document.querySelectorAll(".site .member.good").length`, name)
			b.inspect("healthy-" + name)

			// From here on the page must reload by itself.
			job := notes.Job{ID: format.NewID(time.Now()), Kind: "Scrub", Target: "east", Running: true, Started: time.Now().Add(-time.Minute), Done: 3, Total: 4, Bytes: 3 << 20}
			check(t, job.Save(t.Context(), a.Pool))
			p.StopSite("west")
			b.await(pageText, "Pool archive is Degraded", "Reads and writes work", fmt.Sprintf("Survives %d more", c.after),
				"0/5", "Unreachable: all 5 members at west", "Bring it back", "Scrub east", "3 of 4 objects")
			b.await(`[...document.querySelectorAll(".site.down .member")].map(m => m.innerText).join("")`, "✕✕✕✕✕")
			b.inspect("site-down-" + name)

			for _, requested := range b.requested {
				if requested != url && requested != "data:," {
					t.Errorf("the page fetched %s", requested)
				}
			}
			if len(b.requested) < 2 || len(b.complaints) > 0 {
				t.Errorf("the browser fetched %q, and logged %q", b.requested, b.complaints)
			}
		})
	}
}

func TestThePageShowsAReshape(t *testing.T) {
	p := pooltest.ThreeSite(t)
	a := st.New(t, p, st.Options())
	for i := range 4 {
		st.Put(t, a, fmt.Sprint(i), st.Bytes(1, 3<<20))
	}
	check(t, a.Close(t.Context()))
	// North leaves, and the lack of space stops the reshape after one blob.
	p.Config.Code.N, p.Config.Code.K, p.Config.Groups = 10, 4, p.Config.Groups[:2]
	reshape := exec.CommandContext(t.Context(), fn.Must(built.Lrcpool()), "reshape", "-f", "-", "--accept-tolerance=4", "--extra-space=1", "--concurrency=1")
	reshape.Stdin = bytes.NewReader(fn.Must(manifest.RenderWithSecrets(p.Config)))
	if output, err := reshape.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	url, _ := servePage(t, p.Config, "1s")
	b := newBrowser(t)
	b.must("Page.navigate", object{"url": url})
	b.await(pageText, "25% has the new code", "north/north-0 is needed until the reshape ends")
	b.await(`document.querySelectorAll(".site .leaving").length + " at " + document.querySelector("#reshape progress").position`, "4 at 0.25")
	b.inspect("reshape")
}

func TestThePageNamesNoObjectAndNoKey(t *testing.T) {
	const lost, refused = "lost-diagnosis", "refused-payslip"
	p := pooltest.ThreeSite(t)
	a := st.New(t, p, st.Options())
	st.Put(t, a, lost, st.Bytes(1, 1<<20))
	for _, slot := range p.Config.Slots()[1:] {
		for _, shard := range st.Files(t, p, slot.Location, "blobs") {
			check(t, os.Remove(shard))
		}
	}
	_, _ = scrub.Run(t.Context(), a, scrub.Options{}) // it fails for the loss
	if names := a.Health(t.Context()).LostNames; !slices.Equal(names, []string{st.Bucket + "/" + lost}) {
		t.Fatalf("%q are lost", names)
	}

	client := pooltest.Client(t, p.Config.Backends[0])
	check(t, client.MakeBucket(t.Context(), "inbox", minio.MakeBucketOptions{}))
	_, err := client.PutObject(t.Context(), "inbox", refused, strings.NewReader("text"), 4, minio.PutObjectOptions{})
	check(t, err)
	origin := pooltest.Intercept(t, p.Config.Backends[0], func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if strings.HasSuffix(r.URL.Path, refused) {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		server.ServeHTTP(w, r)
	})
	origin.Name = "origin"
	p.Config.Backends = append(p.Config.Backends, origin)
	p.Config.Sources = []pool.Source{{Name: "inbox", Location: pool.Location{Backend: "origin", Bucket: "inbox"}, TargetBucket: "mail"}}

	url, log := servePage(t, p.Config, "1s", "--maintain")
	hidden := []string{lost, refused, p.Config.Gateway.Keys.AccessKeyID, p.Config.Gateway.Keys.SecretAccessKey}
	for _, backend := range p.Config.Backends {
		hidden = append(hidden, backend.Keys.AccessKeyID, backend.Keys.SecretAccessKey, backend.Endpoint)
	}
	page := func() string {
		text := fetchPage(t, url)
		for _, word := range hidden {
			if strings.Contains(text, word) {
				t.Fatalf("the page has %q:\n%s", word, text)
			}
		}
		return text
	}
	for _, want := range []string{"Content-Security-Policy: default-src 'none';", "Objects lost: 1.", "lrcpool salvage", "A job has failed: Encode inbox"} {
		awaitText(t, page, want)
	}
	if !regexp.MustCompile("new warning.*" + refused).MatchString(log()) {
		t.Error("no warning names the object, so the page had none to hide")
	}
}

func TestVisitsCostNoRequests(t *testing.T) {
	p := pooltest.ThreeSite(t)
	st.New(t, p, st.Options())
	var requests atomic.Int64
	for i, backend := range p.Config.Backends {
		p.Config.Backends[i] = pooltest.Intercept(t, backend, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			requests.Add(1)
			server.ServeHTTP(w, r)
		})
	}
	url, _ := servePage(t, p.Config, "1h")
	awaitText(t, func() string { return fetchPage(t, url) }, "Healthy")
	const visits = 500
	before := requests.Load()
	for i := range visits {
		fetchPage(t, fmt.Sprint(url, "?", i))
	}
	// Requests to the members outside a quorum may still have been on their way.
	if made := requests.Load() - before; made > visits/10 {
		t.Errorf("%d visits cost %d requests", visits, made)
	}
}
