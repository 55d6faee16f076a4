package encode

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/s3/member"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

type interceptor func(w http.ResponseWriter, r *http.Request, server http.Handler)

// fixture is a small pool in memory, and the bucket "inbox" on a real server as a
// source of its bucket "photos".
type fixture struct {
	*testing.T
	cloud  memory.Cloud
	faults faulty.Injector
	pool   *admin.Admin
	store  *store.Store
	source pool.Source
	inbox  *minio.Client
	dir    string
	// onGet, if set, serves the encoder's GETs of source objects.
	onGet atomic.Pointer[interceptor]
	// onAny, if set, serves all of its requests.
	onAny atomic.Pointer[interceptor]
	// paused adds up the encoder's pauses, which take no time.
	paused                         atomic.Int64
	sourceRequests, memberRequests atomic.Int64
}

type countedBucket struct {
	member.Bucket
	requests *atomic.Int64
}

func (b countedBucket) List(ctx context.Context, prefix, after string, limit int) (member.Page, error) {
	b.requests.Add(1)
	return b.Bucket.List(ctx, prefix, after, limit)
}

func (b countedBucket) Get(ctx context.Context, name string, offset, length int64) (io.ReadCloser, error) {
	b.requests.Add(1)
	return b.Bucket.Get(ctx, name, offset, length)
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	f := &fixture{T: t}
	server, err := locals3.NewVersioned(pooltest.TempDir(t))
	f.must(err)
	t.Cleanup(server.Stop)
	f.inbox, f.dir = pooltest.Client(t, server.Backend("origin")), server.BucketDir("inbox")
	f.must(f.inbox.MakeBucket(t.Context(), "inbox", minio.MakeBucketOptions{}))
	f.source = pool.Source{Name: "inbox", Location: pool.Location{Backend: "origin", Bucket: "inbox"}, TargetBucket: "photos"}
	config := memory.Addressed(locals3.Layout("test", coder.Params{R: 2, Delta: 2, K: 3, N: 6}))
	config.Sources = []pool.Source{f.source}
	config.Backends = append(config.Backends, pooltest.Intercept(t, server.Backend("origin"), f.serveSource))
	options := admin.Options{Initialise: true}
	options.Members = members.Options{Patience: time.Minute, Timeout: time.Minute, Wrap: func(at pool.Location, _ member.Bucket) member.Bucket {
		return countedBucket{f.faults.Wrap(at, f.cloud.At(at)), &f.memberRequests}
	}}
	f.pool, err = admin.Open(t.Context(), config, options)
	f.must(err)
	f.store = f.pool.Store
	t.Cleanup(func() { f.must(f.pool.Close(context.Background())) })
	return f
}

func (f *fixture) serveSource(w http.ResponseWriter, r *http.Request, server http.Handler) {
	f.sourceRequests.Add(1)
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		f.Errorf("the source got a %s", r.Method)
	}
	if handle := f.onAny.Load(); handle != nil {
		(*handle)(w, r, server)
		return
	}
	if handle := f.onGet.Load(); handle != nil && r.Method == http.MethodGet && r.URL.RawQuery == "" {
		(*handle)(w, r, server)
		return
	}
	server.ServeHTTP(w, r)
}

func (f *fixture) intercept(handle interceptor) { f.onGet.Store(&handle) }

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) add(key, content string) {
	f.Helper()
	_, err := f.inbox.PutObject(f.Context(), "inbox", key, strings.NewReader(content), int64(len(content)), minio.PutObjectOptions{DisableContentSha256: true})
	f.must(err)
}

// write is a client's PUT to the pool.
func (f *fixture) write(key, content string) {
	f.Helper()
	if _, err := f.store.Put(f.Context(), "photos", key, strings.NewReader(content), int64(len(content)), store.PutOptions{}); err != nil {
		f.Error(err)
	}
}

type counts struct{ copied, unchanged, kept, vanished, failed int64 }

func (f *fixture) run() (Report, error) { return f.runWith(Options{}) }

func (f *fixture) runWith(options Options) (Report, error) {
	options.after = func(pause time.Duration) <-chan time.Time {
		f.paused.Add(int64(pause))
		return time.After(0)
	}
	return Run(f.Context(), f.pool, []pool.Source{f.source}, options)
}

func (f *fixture) encode(want counts) Report {
	f.Helper()
	r, err := f.run()
	if got := (counts{r.Copied, r.Unchanged, r.Kept, r.Vanished, r.Failed}); got != want || (err != nil) != (want.failed > 0) {
		f.Fatalf("got %+v and %v, want %+v", got, err, want)
	}
	return r
}

func (f *fixture) holds(key, want string) *store.Object {
	f.Helper()
	object, err := f.store.Get(f.Context(), "photos", key)
	f.must(err)
	body, err := object.Open(f.Context(), 0, object.Size)
	f.must(err)
	got, err := io.ReadAll(body)
	f.must(errors.Join(err, body.Close()))
	if string(got) != want {
		f.Errorf("%q holds %.40q, want %.40q", key, got, want)
	}
	return object
}

func (f *fixture) lacks(key string) {
	f.Helper()
	if _, err := f.store.Get(f.Context(), "photos", key); !errors.Is(err, store.ErrNoKey) {
		f.Errorf("%q: %v, want no such key", key, err)
	}
}

var large = strings.Repeat("0123456789", 430_000)

func TestCopiesOnlyWhatIsNew(t *testing.T) {
	f := newFixture(t)
	// The marker stays empty: on this server a directory's time follows its files.
	objects := map[string]string{"empty": "", "large": large, "a b+c=é&<": "odd", "marker/": "", "dir/file": "one"}
	for key, content := range objects {
		f.add(key, content)
	}
	if r := f.encode(counts{copied: 5}); r.BytesCopied != int64(len(large))+6 || r.Total != 5 {
		t.Errorf("report %+v", r)
	}
	f.encode(counts{unchanged: 5})

	objects["dir/file"], objects["new"] = "two", "new"
	f.add("dir/file", "two")
	f.add("new", "new")
	f.must(f.inbox.RemoveObject(t.Context(), "inbox", "large", minio.RemoveObjectOptions{}))
	f.encode(counts{copied: 2, unchanged: 3})
	for key, content := range objects {
		f.holds(key, content)
	}
	for change, err := range f.pool.Log.Last().History(0).All(t.Context()) {
		if err != nil || change.By.Name != "lrcpool encode" {
			t.Errorf("the history has %+v, %v", change, err)
		}
	}
}

func TestKeepsHeadersMetadataAndTags(t *testing.T) {
	f := newFixture(t)
	_, err := f.inbox.PutObject(t.Context(), "inbox", "a", strings.NewReader("not gzip"), 8, minio.PutObjectOptions{
		ContentType: "text/x-odd; a=b", ContentEncoding: "gzip", ContentLanguage: "de", ContentDisposition: `attachment; filename="a b"`,
		CacheControl: "no-store", UserMetadata: map[string]string{"Taken-By": "a, b"}, UserTags: map[string]string{"kind": "a b"},
	})
	f.must(err)
	f.intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		w.Header().Set("Expires", "0")
		w.Header().Set("X-Amz-Website-Redirect-Location", "/b")
		server.ServeHTTP(w, r)
	})
	f.encode(counts{copied: 1})
	got := f.holds("a", "not gzip").Attributes
	headers := map[string]string{
		"Content-Type": "text/x-odd; a=b", "Content-Encoding": "gzip", "Content-Language": "de",
		"Content-Disposition": `attachment; filename="a b"`, "Cache-Control": "no-store", "Expires": "0",
		"X-Amz-Website-Redirect-Location": "/b",
	}
	if !maps.Equal(got.Headers, headers) || !maps.Equal(got.Metadata, map[string]string{"taken-by": "a, b"}) ||
		!maps.Equal(got.Tags, map[string]string{"kind": "a b"}) {
		t.Errorf("got %+v", got)
	}
	f.must(f.store.SetTags(t.Context(), "photos", "a", nil))
	f.encode(counts{unchanged: 1})
}

func TestPrefixes(t *testing.T) {
	f := newFixture(t)
	f.source.Prefix, f.source.TargetPrefix = "2024", "old/"
	for _, key := range []string{"2023/a", "2024/a", "2024-b", "2025/a"} {
		f.add(key, key)
	}
	f.encode(counts{copied: 2})
	f.encode(counts{unchanged: 2})
	f.holds("old/2024/a", "2024/a")
	f.holds("old/2024-b", "2024-b")
	f.lacks("old/2025/a")
}

type countedSource struct {
	Source
	names *atomic.Int64
}

func (s countedSource) List(ctx context.Context, prefix, after string, limit int) (member.Page, error) {
	page, err := s.Source.List(ctx, prefix, after, limit)
	s.names.Add(int64(len(page.Entries)))
	return page, err
}

func TestWorkersShareKeysAndRerunsOnlyList(t *testing.T) {
	f := newFixture(t)
	const objects, workers = member.PageLimit + 50, 3
	for i := range objects {
		f.add(fmt.Sprintf("%04d", i), "x")
	}
	var copied, listed atomic.Int64
	counted := func(from Source) Source { return countedSource{from, &listed} }
	var running sync.WaitGroup
	for worker := range workers {
		running.Go(func() {
			r, err := Run(t.Context(), f.pool, []pool.Source{f.source}, Options{Worker: worker, Workers: workers, Concurrency: 2, Wrap: counted})
			if err != nil || r.Copied < objects/workers/2 || r.Copied != r.Scanned {
				t.Errorf("worker %d: %+v, %v", worker, r, err)
			}
			copied.Add(r.Copied)
		})
	}
	running.Wait()
	if copied.Load() != objects {
		t.Errorf("the workers copied %d of %d", copied.Load(), objects)
	}
	listed.Store(0)
	for worker := range workers {
		_, err := Run(t.Context(), f.pool, []pool.Source{f.source}, Options{Worker: worker, Workers: workers, Wrap: counted})
		f.must(err)
	}
	if listed.Load() < objects || listed.Load() > objects*11/10 {
		t.Errorf("with a plan the workers listed %d names of %d", listed.Load(), objects)
	}

	f.must(f.pool.Flush(t.Context()))
	f.sourceRequests.Store(0)
	f.memberRequests.Store(0)
	f.encode(counts{unchanged: objects})
	if source, inPool := f.sourceRequests.Load(), f.memberRequests.Load(); source > 4 || inPool > objects/8 {
		t.Errorf("a run with no change made %d requests to the source and %d to members", source, inPool)
	}
}

func TestResumesAfterInterruption(t *testing.T) {
	f := newFixture(t)
	for i := range 10 {
		f.add(fmt.Sprint(i), large[i:])
	}
	ctx, cancel := context.WithCancel(t.Context())
	f.intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.URL.Path == "/inbox/4" {
			cancel()
		}
		server.ServeHTTP(w, r)
	})
	r, err := Run(ctx, f.pool, []pool.Source{f.source}, Options{Concurrency: 1})
	if !errors.Is(err, context.Canceled) || r.Copied != 4 || r.Failed != 0 {
		t.Fatalf("interrupted at the fifth object: %+v, %v", r, err)
	}
	f.encode(counts{copied: 6, unchanged: 4})
	for i := range 10 {
		f.holds(fmt.Sprint(i), large[i:])
	}
}

func TestKeepsClientsNewerWrites(t *testing.T) {
	f := newFixture(t)
	f.add("overwritten", "source")
	f.encode(counts{copied: 1})
	f.add("early", "source")
	f.add("racing", "source")
	f.add("skewed", "source")
	f.add("stale", "source")
	for key, age := range map[string]time.Duration{"early": time.Hour, "racing": time.Hour, "skewed": -time.Minute, "stale": -time.Minute} {
		f.must(os.Chtimes(filepath.Join(f.dir, key), time.Time{}, time.Now().Add(-age)))
	}
	for _, key := range []string{"overwritten", "early", "skewed", "stale"} {
		f.write(key, "client")
	}
	f.must(os.Chtimes(filepath.Join(f.dir, "overwritten"), time.Time{}, time.Now().Add(-time.Hour)))
	f.intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		switch r.URL.Path {
		case "/inbox/racing":
			f.write("racing", "client")
		case "/inbox/skewed":
			w.Header().Set("Date", time.Now().Add(time.Hour).UTC().Format(http.TimeFormat))
		}
		server.ServeHTTP(w, r)
	})
	f.encode(counts{copied: 1, kept: 4})
	for _, key := range []string{"overwritten", "early", "racing", "skewed"} {
		f.holds(key, "client")
	}
	f.holds("stale", "source")
}

// tamper serves the real answer's headers with another body.
func tamper(w http.ResponseWriter, r *http.Request, server http.Handler, change func(body []byte) []byte) {
	answer := httptest.NewRecorder()
	server.ServeHTTP(answer, r)
	maps.Copy(w.Header(), answer.Header())
	body := change(answer.Body.Bytes())
	w.WriteHeader(answer.Code)
	_, _ = w.Write(body)
}

func TestBadObjectsDoNotStopTheRest(t *testing.T) {
	f := newFixture(t)
	for _, key := range []string{"altered", "cut", "cut-once", "gone", "good", "hidden"} {
		f.add(key, large)
	}
	var cutBefore atomic.Bool
	f.intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		switch key := strings.TrimPrefix(r.URL.Path, "/inbox/"); {
		case key == "altered":
			tamper(w, r, server, func(body []byte) []byte { body[7]++; return body })
		case key == "cut", key == "cut-once" && !cutBefore.Swap(true):
			tamper(w, r, server, func(body []byte) []byte { return body[:len(body)-1] })
		case key == "gone", key == "hidden":
			if key == "gone" {
				_ = os.Remove(filepath.Join(f.dir, key))
			}
			http.Error(w, "<Error><Code>NoSuchKey</Code></Error>", http.StatusNotFound)
		default:
			server.ServeHTTP(w, r)
		}
	})
	for _, failure := range f.encode(counts{copied: 2, vanished: 1, failed: 3}).Failures {
		f.lacks(strings.TrimPrefix(failure.Object, "inbox/"))
	}
	f.holds("cut-once", large)
	f.onGet.Store(nil)
	f.encode(counts{copied: 3, unchanged: 2})
}

func TestFileRewrittenInMidCopy(t *testing.T) {
	f := newFixture(t)
	// A file placed behind the server's back has no ETag.
	path := filepath.Join(f.dir, "log")
	f.must(os.WriteFile(path, []byte("aaaa"), 0o600))
	f.must(os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
	f.intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		f.onGet.Store(nil)
		tamper(w, r, server, func([]byte) []byte {
			if err := os.WriteFile(path, []byte("bbbb"), 0o600); err != nil {
				t.Error(err)
			}
			return []byte("aabb")
		})
	})
	f.encode(counts{copied: 1})
	f.holds("log", "bbbb")
}

func TestBadSourceDoesNotStopTheNext(t *testing.T) {
	f := newFixture(t)
	f.add("a", "a")
	missing := pool.Source{Name: "typo", Location: pool.Location{Backend: "origin", Bucket: "inbocks"}, TargetBucket: "other"}
	r, err := Run(t.Context(), f.pool, []pool.Source{missing, f.source}, Options{})
	if !errors.Is(err, member.ErrNoBucket) || !strings.Contains(err.Error(), `"typo"`) || r.Copied != 1 {
		t.Errorf("got %+v, %v", r, err)
	}
	if _, err := f.store.HeadBucket(t.Context(), "other"); !errors.Is(err, store.ErrNoBucket) {
		t.Errorf("the missing source's target: %v", err)
	}
}

func TestStopsWhenThePoolCannotBeWritten(t *testing.T) {
	f := newFixture(t)
	for i := range 20 {
		f.add(fmt.Sprint(i), "x")
	}
	f.intercept(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		f.faults.Set(func(r faulty.Request) (fault faulty.Fault) {
			if r.Member.Backend == "east" {
				fault.Before = faulty.Fail
			}
			return fault
		})
		server.ServeHTTP(w, r)
	})
	r, err := Run(t.Context(), f.pool, []pool.Source{f.source}, Options{Concurrency: 1})
	if !errors.Is(err, store.ErrUnavailable) || r.Failed != 1 || r.Copied != 0 {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestBandwidthLimitHoldsACopyBack(t *testing.T) {
	f := newFixture(t)
	f.add("large", large)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	r, _ := Run(ctx, f.pool, []pool.Source{f.source}, Options{BytesPerSecond: 1, Progress: func(r Report) {
		if r.BytesRead > 0 {
			time.AfterFunc(time.Second, cancel)
		}
	}})
	if r.Copied != 0 || r.BytesRead == 0 || r.BytesRead > 3*throttleStep {
		t.Errorf("at a byte a second: %+v", r)
	}
}

func TestMiddlingObjectsShareTheirRequests(t *testing.T) {
	const objects, size = 30, 300_000
	f := newFixture(t)
	for i := range objects {
		f.add(fmt.Sprint(i), large[i:][:size])
	}
	f.memberRequests.Store(0)
	f.encode(counts{copied: objects})
	if requests := f.memberRequests.Load(); requests >= 4*objects {
		t.Errorf("%d objects took %d requests", objects, requests)
	}
	f.holds("7", large[7:][:size])
	// A pack and its entry take 36 requests in the three-site pool.
	if f.store.Fills(9, 9*store.MaxPacked) || !f.store.Fills(12, 12*store.MaxPacked) {
		t.Error("a pack does not hold 10 to 12 of the largest objects")
	}
}
