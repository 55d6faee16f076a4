package controllers

import (
	"archive/tar"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kstatus "sigs.k8s.io/cli-utils/pkg/kstatus/status"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/testkit/faulty"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

const formerImage = "lrcpool:former"

// olderFixture has the stored pool of format 2 on its members, and no operator yet.
type olderFixture struct {
	*fixture

	id     string
	faults faulty.Injector
}

func newOlderFixture(t *testing.T) *olderFixture {
	t.Helper()
	f := &olderFixture{fixture: idleFixture(t, coder.Params{Q: 256, R: 2, Delta: 2, K: 3, N: 6}, true)}
	f.options.wrap = pooltest.Wrap(f.sites.Config, f.faults.Wrap)
	f.unpack("../testdata/format-2-plain.tar.gz")
	f.startNode()
	return f
}

// unpack also has the descriptors record this test's servers.
func (f *olderFixture) unpack(archive string) {
	compressed, err := gzip.NewReader(strings.NewReader(readFile(f.t, archive)))
	must(f.t, err)
	for files := tar.NewReader(compressed); ; {
		file, err := files.Next()
		if errors.Is(err, io.EOF) {
			return
		}
		must(f.t, err)
		data, err := io.ReadAll(files)
		must(f.t, err)
		names := strings.SplitN(file.Name, "/", 3)
		if d, err := format.ParseDescriptor(format.Keyring{}, data); err == nil {
			for i, recorded := range d.Backends {
				backend, _ := f.sites.Config.Backend(recorded.Name)
				d.Backends[i].Endpoint = backend.Endpoint
			}
			f.id, names[2], data = d.Pool, d.Mark().Name(), d.Encode()
		}
		writeFile(f.t, filepath.Join(f.sites.Sites[names[0]].BucketDir(names[1]), names[2]), data)
	}
}

// formerChildren are what an earlier operator has left.
type formerChildren struct {
	gateway  *appsv1.Deployment
	manifest *corev1.Secret
	scrub    *batchv1.Job
}

// createAsFormerRelease makes the pool with a status, a gateway and a scrub that does not end.
func (f *olderFixture) createAsFormerRelease(collected metav1.Time) formerChildren {
	f.create()
	p := &pass{reconciler: &reconciler{image: Image{Name: formerImage}}, session: &session{}, pool: f.refreshed(nil)}
	p.pool.Status = v1alpha1.LRCPoolStatus{PoolID: f.id, Format: 2, Usage: &v1alpha1.Usage{Time: collected}}
	must(f.t, f.Status().Update(f.t.Context(), p.pool))

	config := f.sites.Config
	config.ID = f.id
	text, err := manifest.RenderWithSecrets(config)
	must(f.t, err)
	left := formerChildren{
		manifest: &corev1.Secret{ObjectMeta: p.childMeta(manifestName(p.pool), "manifest"), Data: map[string][]byte{manifestKey: text}},
		gateway:  &appsv1.Deployment{ObjectMeta: p.childMeta(gatewayName(p.pool), componentGateway), Spec: gatewaySpec(p.pool, p.image, &config)},
		scrub:    p.newJob(&config, maintain.Order{TaskID: scrubOfEast, Slice: true}, 1),
	}
	left.scrub.Spec.Suspend = new(true)
	must(f.t, errors.Join(f.Create(f.t.Context(), left.manifest), f.Create(f.t.Context(), left.gateway), f.Create(f.t.Context(), left.scrub)))
	return left
}

func (f *olderFixture) checkUntouched(left formerChildren) {
	f.t.Helper()
	var gateway appsv1.Deployment
	var secret corev1.Secret
	var jobs batchv1.JobList
	must(f.t, f.Get(f.t.Context(), client.ObjectKeyFromObject(left.gateway), &gateway))
	must(f.t, f.Get(f.t.Context(), client.ObjectKeyFromObject(left.manifest), &secret))
	must(f.t, f.List(f.t.Context(), &jobs))
	if gateway.Generation != left.gateway.Generation || secret.ResourceVersion != left.manifest.ResourceVersion {
		f.t.Errorf("the gateway has generation %d, or its manifest has changed", gateway.Generation)
	}
	if len(jobs.Items) != 1 || jobs.Items[0].UID != left.scrub.UID {
		f.t.Errorf("there are %d Jobs, and not just the former one", len(jobs.Items))
	}
}

func importIs(stage v1alpha1.ImportStage) state {
	return func(s *v1alpha1.LRCPoolStatus) bool { return s.Import != nil && s.Import.Stage == stage }
}

func ready(s *v1alpha1.LRCPoolStatus) bool {
	return conditionOf(s, v1alpha1.ConditionReady).Status == metav1.ConditionTrue
}

func TestAnOlderPoolKeepsItsPodsUntilItIsImported(t *testing.T) {
	f := newOlderFixture(t)
	f.setKeys("clients", f.sites.Config.Gateway.Keys)
	f.draft.Spec.Format, f.draft.Spec.Gateway.SecretRef = 2, &v1alpha1.SecretRef{Name: "clients"}
	collected := metav1.NewTime(time.Now().Add(-time.Hour)).Rfc3339Copy()
	left, files := f.createAsFormerRelease(collected), f.storedFiles()
	f.startOperator(time.Minute)

	p := f.await(because(reasonFormatPinned), func(s *v1alpha1.LRCPoolStatus) bool { return s.HealthyMembers == "6/6" })
	checkKstatus(t, p, kstatus.FailedStatus)
	checkContains(t, readyMessage(p), "spec.format is 2", "remove spec.format, after which", "keeps its gateway pods")
	f.checkUntouched(left)
	if !slices.Equal(f.storedFiles(), files) || p.Status.Import != nil || p.Status.Tolerance != nil {
		t.Fatalf("a pinned pool's members have changed, or its status is %+v", p.Status)
	}

	// The copy fails at first, and is then held.
	onTables := func(step faulty.Step) {
		f.faults.Set(func(r faulty.Request) faulty.Fault {
			if r.Is(faulty.Put, "tables") {
				return faulty.Fault{Before: step}
			}
			return faulty.Fault{}
		})
	}
	onTables(faulty.Fail)
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Format, p.Spec.Gateway.Replicas = 3, new(int32(3)) })
	checkContains(t, readyMessage(f.await(because(reasonImportFailed), importIs(v1alpha1.ImportCopying), ready)), "former gateway pods serve", "too few members")
	f.checkUntouched(left)

	// A pin calls off an import that has stopped nobody yet.
	gate := faulty.NewGate()
	onTables(gate.Hold)
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Format = 2 })
	f.await(because(reasonFormatPinned), func(s *v1alpha1.LRCPoolStatus) bool { return s.Import == nil })
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Format = 0 })
	checkKstatus(t, f.await(importIs(v1alpha1.ImportCopying), ready), kstatus.InProgressStatus)
	f.checkUntouched(left)

	// Past the fence neither a restart nor a fault in the spec stops it.
	gate.Open()
	f.await(importIs(v1alpha1.ImportFencing), func(s *v1alpha1.LRCPoolStatus) bool { return s.Format == 3 && !ready(s) })
	f.stopOperator()
	f.checkUntouched(left)
	checkContains(t, fmt.Sprint(f.tryEdit(func(p *v1alpha1.LRCPool) { p.Spec.Format = 2 })), "spec.format", "no way back")
	must(t, f.Delete(t.Context(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: "east"}}))
	f.startOperator(time.Minute)
	f.await(because(reasonSecretMissing), func(s *v1alpha1.LRCPoolStatus) bool { return s.Import == nil && s.Tolerance != nil })
	f.setKeys("east", f.sites.Config.Backends[0].Keys)

	p = f.await(healthy, taskIs(scrubOfEast, 2, v1alpha1.TaskSucceeded), func(s *v1alpha1.LRCPoolStatus) bool { return s.Gateway.ReadyReplicas == 3 })
	must(t, f.Get(t.Context(), client.ObjectKeyFromObject(left.gateway), left.gateway))
	if image := left.gateway.Spec.Template.Spec.Containers[0].Image; image != defaultImage || f.mounted().Format != 0 {
		t.Errorf("the gateway runs %s, on a manifest with spec.format %d", image, f.mounted().Format)
	}
	if p.Status.Usage.Objects != 13 || !p.Status.LastCollectionTime.Equal(&collected) {
		t.Errorf("the usage is %+v, and the last collection was at %v", p.Status.Usage, p.Status.LastCollectionTime)
	}
	eventually(t, func() error { return f.checkGone(left.scrub) })
	for _, reason := range []string{reasonImportFailed, "ImportCopying", "ImportFencing", "Imported"} {
		f.awaitEvent(reason)
	}
	f.withStore(nil, func(s *admin.Admin) {
		if size := len(st.Value(t, s, "encoded/large")); size != 195_000 {
			t.Errorf("an imported object has %d bytes", size)
		}
	})
}

func TestAnOlderPoolIsImportedOnlyOnceAdopted(t *testing.T) {
	f := newOlderFixture(t)
	files := f.storedFiles()
	gate := faulty.NewGate()
	f.faults.Set(func(r faulty.Request) faulty.Fault {
		if r.Op == faulty.Put {
			return faulty.Fault{Before: gate.Hold}
		}
		return faulty.Fault{}
	})
	f.startOperator(time.Minute)
	f.draft.Name = "copy"
	f.create()
	checkContains(t, readyMessage(f.await(because(reasonMismatch))), `the pool "test"`)
	if gate.Arrived() > 0 || !slices.Equal(f.storedFiles(), files) {
		t.Fatal("a pool that was not adopted has been written to")
	}
	f.edit(func(p *v1alpha1.LRCPool) { p.Annotations = map[string]string{v1alpha1.AnnotationAdopt: "test"} })
	if p := f.await(because(reasonImporting)); p.Status.PoolID != f.id || p.Status.Format != 2 || ready(&p.Status) {
		t.Errorf("the status is %+v", p.Status)
	}
	must(t, f.checkGone(&appsv1.Deployment{ObjectMeta: metav1.ObjectMeta{Name: gatewayName(f.draft)}}))
}

func TestAPinnedPoolCanBeDeleted(t *testing.T) {
	f := newOlderFixture(t)
	f.draft.Spec.Format, f.draft.Spec.DeletionPolicy = 2, v1alpha1.DeletionPolicyDelete
	f.createAsFormerRelease(metav1.Now())
	f.startOperator(time.Minute)
	f.await(because(reasonFormatPinned))
	f.remove()
	f.awaitGone()
	if files := f.storedFiles(); len(files) > 0 {
		t.Errorf("the members still hold %q", files)
	}
}

func TestANewPoolHasFormat3(t *testing.T) {
	f := newDirectFixture(t)
	f.draft.Spec.Format = 2
	f.create()
	checkContains(t, readyMessage(f.await(because(reasonFormatPinned))), "remove spec.format, after which")
	if files := f.storedFiles(); len(files) > 0 {
		t.Fatalf("the members were given %q", files)
	}
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Format = 3 })
	if p := f.await(healthy); p.Status.Format != 3 || p.Status.Import != nil {
		t.Errorf("the status is %+v", p.Status)
	}
}

// A Job is deleted an hour after its end. A copy whose success was missed would be made again, over what users have since deleted.
func TestTheEndOfAFormerJobIsRecordedBeforeTheImport(t *testing.T) {
	f := newOlderFixture(t)
	f.draft.Spec.Format = 2
	job := f.createAsFormerRelease(metav1.Now()).scrub
	f.startOperator(time.Minute)
	f.await(because(reasonFormatPinned), func(s *v1alpha1.LRCPoolStatus) bool { return s.HealthyMembers == "6/6" })
	job.Status = batchv1.JobStatus{StartTime: new(metav1.Now()), CompletionTime: new(metav1.Now())}
	for _, kind := range []batchv1.JobConditionType{batchv1.JobSuccessCriteriaMet, batchv1.JobComplete} {
		job.Status.Conditions = append(job.Status.Conditions, batchv1.JobCondition{Type: kind, Status: corev1.ConditionTrue})
	}
	must(t, f.Status().Update(t.Context(), job))
	f.await(because(reasonFormatPinned), taskIs(scrubOfEast, 1, v1alpha1.TaskSucceeded))
}
