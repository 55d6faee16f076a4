package controllers

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/util/retry"
	kstatus "sigs.k8s.io/cli-utils/pkg/kstatus/status"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/open"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// fixture is the three-site pool "test", with an operator and a node.
type fixture struct {
	*cluster

	sites *pooltest.Pool
	// draft is the pool to create.
	draft *v1alpha1.LRCPool
}

// turns let a few fixtures run at once. See TestMain.
var turns = make(chan struct{}, 4)

func newFixture(t *testing.T) *fixture {
	t.Helper()
	return startFixture(t, false)
}

// newDirectFixture is for tests that are not about endpoints, keys or outages. Its
// operator works on the servers' directories, at a fraction of the cost. Pods use the servers.
func newDirectFixture(t *testing.T) *fixture {
	t.Helper()
	return startFixture(t, true)
}

func startFixture(t *testing.T, direct bool) *fixture {
	t.Helper()
	f := idleFixture(t, locals3.ThreeSite(), direct)
	f.startOperator(time.Minute)
	f.startNode()
	return f
}

// idleFixture has neither an operator nor a node yet.
func idleFixture(t *testing.T, code coder.Params, direct bool) *fixture {
	t.Helper()
	t.Parallel()
	turns <- struct{}{}
	t.Cleanup(func() { <-turns })
	f := &fixture{cluster: newCluster(t), sites: pooltest.New(t, code)}
	if direct {
		for _, server := range f.sites.Sites {
			pooltest.Bypass(t, server)
		}
		f.options.wrap = pooltest.Wrap(f.sites.Config, nil)
	}
	f.draft = draftOf(t, f.sites.Config)
	for _, backend := range f.sites.Config.Backends {
		f.setKeys(backend.Name, backend.Keys)
	}
	return f
}

// draftOf is an LRCPool whose Secrets are named after its backends.
func draftOf(t *testing.T, config pool.Config) *v1alpha1.LRCPool {
	t.Helper()
	config.Gateway = pool.Gateway{}
	text, err := manifest.Render(config)
	must(t, err)
	var p v1alpha1.LRCPool
	must(t, yaml.UnmarshalStrict(text, &p))
	p.Spec.ProbeInterval = &metav1.Duration{Duration: time.Second}
	return &p
}

func (c *cluster) setKeys(name string, keys pool.Keys) {
	c.t.Helper()
	secret := &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Name: name},
		StringData: map[string]string{manifest.AccessKeyID: keys.AccessKeyID, manifest.SecretAccessKey: keys.SecretAccessKey},
	}
	if c.Create(c.t.Context(), secret.DeepCopy()) != nil {
		must(c.t, c.Update(c.t.Context(), secret))
	}
}

func (f *fixture) create() {
	f.t.Helper()
	must(f.t, f.Create(f.t.Context(), f.draft.DeepCopy()))
}

// twin is a pool of another name with the same spec.
func (f *fixture) twin(name string) *fixture {
	twin := *f
	twin.draft = f.draft.DeepCopy()
	twin.draft.Name = name
	return &twin
}

func (f *fixture) tryEdit(change func(*v1alpha1.LRCPool)) error {
	return retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		var p v1alpha1.LRCPool
		if err := f.Get(f.t.Context(), client.ObjectKeyFromObject(f.draft), &p); err != nil {
			return err
		}
		patch := client.MergeFrom(p.DeepCopy())
		change(&p)
		return f.Patch(f.t.Context(), &p, patch)
	})
}

func (f *fixture) edit(change func(*v1alpha1.LRCPool)) {
	f.t.Helper()
	must(f.t, f.tryEdit(change))
}

// state is something to wait for in a pool's status.
type state func(*v1alpha1.LRCPoolStatus) bool

func because(reason string) state {
	return func(s *v1alpha1.LRCPoolStatus) bool { return conditionOf(s, v1alpha1.ConditionReady).Reason == reason }
}

func healthy(s *v1alpha1.LRCPoolStatus) bool {
	return because(reasonServing)(s) && conditionOf(s, v1alpha1.ConditionDegraded).Status == metav1.ConditionFalse &&
		!slices.ContainsFunc(s.Tasks, func(t v1alpha1.TaskStatus) bool { return maintain.IsRunning(&t) })
}

func memberIs(bucket string, wanted admin.State) state {
	return func(s *v1alpha1.LRCPoolStatus) bool {
		return slices.ContainsFunc(s.Members, func(m v1alpha1.MemberStatus) bool { return m.Bucket == bucket && m.State == string(wanted) })
	}
}

func taskIs(id maintain.TaskID, leastRun int64, wanted v1alpha1.TaskState) state {
	return func(s *v1alpha1.LRCPoolStatus) bool {
		task := maintain.FindTask(s, id)
		return task != nil && task.Run >= leastRun && task.State == wanted
	}
}

// await returns the pool once its status is current and in all the states.
func (f *fixture) await(states ...state) *v1alpha1.LRCPool {
	f.t.Helper()
	var p *v1alpha1.LRCPool
	eventually(f.t, func() error {
		p = f.refreshed(p)
		if p.Status.ObservedGeneration == p.Generation && !slices.ContainsFunc(states, func(in state) bool { return !in(&p.Status) }) {
			return nil
		}
		return unexpected{p}
	})
	return p
}

// refreshed reads the pool, unless the watch shows it as it was last read.
func (f *fixture) refreshed(last *v1alpha1.LRCPool) *v1alpha1.LRCPool {
	f.t.Helper()
	var seen, p v1alpha1.LRCPool
	if last != nil && watched.Get(f.t.Context(), client.ObjectKeyFromObject(last), &seen) == nil && seen.ResourceVersion == last.ResourceVersion {
		return last
	}
	must(f.t, f.Get(f.t.Context(), client.ObjectKeyFromObject(f.draft), &p))
	return &p
}

// unexpected prints a status only if a wait fails.
type unexpected struct{ *v1alpha1.LRCPool }

func (p unexpected) Error() string {
	text, _ := yaml.Marshal(p.Status) // it was decoded from JSON
	return fmt.Sprintf("the status of generation %d is not as expected:\n%s", p.Generation, text)
}

func (f *fixture) awaitEvent(reason string) {
	f.t.Helper()
	eventually(f.t, func() error {
		var events eventsv1.EventList
		must(f.t, watched.List(f.t.Context(), &events, client.InNamespace(f.namespace)))
		if slices.ContainsFunc(events.Items, func(e eventsv1.Event) bool { return e.Reason == reason }) {
			return nil
		}
		return fmt.Errorf("no event %s", reason)
	})
}

func (f *fixture) remove() {
	f.t.Helper()
	must(f.t, f.Delete(f.t.Context(), f.draft.DeepCopy()))
}

func (f *fixture) awaitGone() {
	f.t.Helper()
	eventually(f.t, func() error {
		var p v1alpha1.LRCPool
		if err := f.Get(f.t.Context(), client.ObjectKeyFromObject(f.draft), &p); err != nil {
			return client.IgnoreNotFound(err)
		}
		return fmt.Errorf("the pool still exists: %v", p.Status.Conditions)
	})
}

// mounted is the manifest that the pool's pods get.
func (f *fixture) mounted() pool.Config {
	f.t.Helper()
	var secret corev1.Secret
	must(f.t, f.Get(f.t.Context(), client.ObjectKey{Name: manifestName(f.draft)}, &secret))
	config, err := manifest.Parse(secret.Data[manifestKey])
	must(f.t, err)
	return config
}

// The objects of the tests' bucket "photos".
var objectSizes = map[string]int{"empty": 0, "small": 100, "a/medium": 70_000, "a/large": 1 << 20}

func contentOf(key string) []byte {
	data := make([]byte, objectSizes[key])
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(key))).Read(data) // never fails
	return data
}

func (f *fixture) withStore(wrap pooltest.Wrapper, use func(*admin.Admin)) {
	f.t.Helper()
	options := st.Options()
	options.Members.Wrap = wrap
	s, err := open.Pool(f.t.Context(), f.mounted(), options, nil)
	must(f.t, err)
	use(s.Admin)
	must(f.t, s.Close(f.t.Context()))
}

func (f *fixture) putObjects() {
	f.t.Helper()
	f.withStore(f.options.wrap, func(s *admin.Admin) {
		must(f.t, s.Store.CreateBucket(f.t.Context(), "photos"))
		for key, size := range objectSizes {
			_, err := s.Store.Put(f.t.Context(), "photos", key, bytes.NewReader(contentOf(key)), int64(size), store.PutOptions{})
			must(f.t, err)
		}
	})
}

// createFilled creates the pool, and returns it healthy and holding the objects.
func (f *fixture) createFilled() *v1alpha1.LRCPool {
	f.t.Helper()
	f.create()
	f.await(healthy)
	f.putObjects()
	return f.await(healthy)
}

func (f *fixture) checkObjects() {
	f.t.Helper()
	f.withStore(nil, func(s *admin.Admin) {
		for key := range objectSizes {
			object, err := s.Store.Get(f.t.Context(), "photos", key)
			must(f.t, err)
			body, err := object.Open(f.t.Context(), 0, object.Size)
			must(f.t, err)
			data, err := io.ReadAll(body)
			must(f.t, err)
			must(f.t, body.Close())
			if !bytes.Equal(data, contentOf(key)) {
				f.t.Errorf("%s has other bytes", key)
			}
		}
	})
}

// addSource puts the objects in a bucket of east, and makes it the draft's source.
func (f *fixture) addSource() {
	f.draft.Spec.Sources = []v1alpha1.Source{{Name: "inbox", Backend: "east", Bucket: "inbox", TargetBucket: "photos"}}
	for key := range objectSizes {
		writeFile(f.t, filepath.Join(f.sites.Sites["east"].BucketDir("inbox"), key), contentOf(key))
	}
}

func writeFile(t *testing.T, path string, data []byte) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, data, 0o644))
}

// storedFiles lists the objects on the pool's members.
func (f *fixture) storedFiles() []string {
	f.t.Helper()
	var files []string
	for _, slot := range f.sites.Config.Slots() {
		must(f.t, filepath.WalkDir(f.sites.Dir(slot.Location), func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() && !strings.Contains(path, ".sgwtmp") {
				files = append(files, path)
			}
			if os.IsNotExist(err) {
				return nil
			}
			return err
		}))
	}
	return files
}

func checkKstatus(t *testing.T, p *v1alpha1.LRCPool, want kstatus.Status) {
	t.Helper()
	object, err := runtime.DefaultUnstructuredConverter.ToUnstructured(p)
	must(t, err)
	result, err := kstatus.Compute(&unstructured.Unstructured{Object: object})
	must(t, err)
	if result.Status != want {
		t.Errorf("kstatus is %s (%s), want %s", result.Status, result.Message, want)
	}
}

func checkContains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q does not contain %q", text, part)
		}
	}
}

func readyMessage(p *v1alpha1.LRCPool) string {
	return conditionOf(&p.Status, v1alpha1.ConditionReady).Message
}

// metric sums the operator's series of a name that have a label's value.
func (c *cluster) metric(name, labelValue string) (sum float64) {
	c.t.Helper()
	families, err := c.registry.Gather()
	must(c.t, err)
	for _, family := range families {
		for _, series := range family.GetMetric() {
			for _, label := range series.GetLabel() {
				if family.GetName() == name && label.GetValue() == labelValue {
					sum += series.GetGauge().GetValue() + series.GetCounter().GetValue()
				}
			}
		}
	}
	return sum
}
