package controllers

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7/pkg/signer"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kstatus "sigs.k8s.io/cli-utils/pkg/kstatus/status"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

func TestInvalidPoolIsStalledUntilCorrected(t *testing.T) {
	f := newFixture(t)
	f.draft.Spec.Code.Polynomial.Family = "Additive" // needs groups of a power of two
	fresh := f.draft.DeepCopy()
	must(t, f.Create(t.Context(), fresh))
	checkKstatus(t, fresh, kstatus.InProgressStatus)

	p := f.await(because(reasonInvalidCode))
	checkKstatus(t, p, kstatus.FailedStatus)
	checkContains(t, readyMessage(p), "spec.code", "Additive", "5")
	f.edit(func(p *v1alpha1.LRCPool) {
		p.Spec.Code.Polynomial.Family = "Auto"
		p.Spec.Groups[1].Members[0] = p.Spec.Groups[0].Members[0]
	})
	checkContains(t, readyMessage(f.await(because(reasonInvalidSpec))), "spec.groups[1].members[0]", "overlaps")
	for _, slot := range f.sites.Config.Slots() {
		if _, err := os.Stat(f.sites.Dir(slot.Location)); !os.IsNotExist(err) {
			t.Errorf("an invalid pool touched %s: %v", slot.Location, err)
		}
	}

	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Groups = f.draft.Spec.Groups })
	p = f.await(healthy)
	checkKstatus(t, p, kstatus.CurrentStatus)
	if code := p.Status.Code; code.Summary != "[14,7,7]" || code.WriteQuorum != 9 || *p.Status.Tolerance != 6 || len(p.Status.Warnings) > 0 {
		t.Errorf("code %+v, tolerance %d, warnings %q", code, *p.Status.Tolerance, p.Status.Warnings)
	}
	table, err := kubectl(nil, "get", "lrc", "-n", f.namespace)
	must(t, err)
	checkContains(t, table, "[14,7,7]", "14/14", "Serving")
	f.awaitEvent(reasonInitialised)
}

func TestKeysThatArriveLateOrRotate(t *testing.T) {
	f := newFixture(t)
	east := f.sites.Config.Backends[0]
	var revoked atomic.Bool
	f.draft.Spec.Backends[0].Endpoint = pooltest.Intercept(t, east, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if strings.Contains(r.Header.Get("Authorization"), "Credential=renewed/") {
			r = signer.SignV4(*r, east.Keys.AccessKeyID, east.Keys.SecretAccessKey, "", "us-east-1")
		} else if revoked.Load() {
			r = signer.SignV4(*r, "unknown", "unknown", "", "us-east-1")
		}
		server.ServeHTTP(w, r)
	}).Endpoint
	eastSecret := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: east.Name}}
	must(t, f.Delete(t.Context(), eastSecret))
	f.create()
	checkKstatus(t, f.await(because(reasonSecretMissing)), kstatus.InProgressStatus)
	wrong := pool.Keys{AccessKeyID: east.Keys.AccessKeyID, SecretAccessKey: "revoked-secret"}
	f.setKeys(east.Name, wrong)
	f.await(because(reasonWaitingForMembers), memberIs("east-0", admin.StateCredentialsRefused))
	f.setKeys(east.Name, east.Keys)
	f.await(healthy)

	podRevision := func() string {
		var deployment appsv1.Deployment
		must(t, f.Get(t.Context(), client.ObjectKey{Name: "test-gateway"}, &deployment))
		return deployment.Spec.Template.Annotations[annotationRevision]
	}
	before := podRevision()
	f.setKeys(east.Name, wrong)
	checkContains(t, fmt.Sprint(f.await(memberIs("east-0", admin.StateCredentialsRefused)).Status.Warnings), "backend east", "keep the former")
	if f.mounted().Backends[0].Keys != east.Keys || podRevision() != before {
		t.Error("the gateway was given keys that do not work")
	}
	f.setKeys(east.Name, east.Keys)
	f.await(healthy)

	// The backend revokes the keys in use, and the Secret gets those that it takes.
	revoked.Store(true)
	f.await(memberIs("east-0", admin.StateCredentialsRefused))
	renewed := pool.Keys{AccessKeyID: "renewed", SecretAccessKey: "renewed-secret"}
	f.setKeys(east.Name, renewed)
	f.await(healthy)
	if f.mounted().Backends[0].Keys != renewed || podRevision() == before {
		t.Error("the gateway did not get the backend's new keys")
	}
	before = podRevision()

	rotated := pool.Keys{AccessKeyID: "client", SecretAccessKey: "rotated-secret"}
	f.setKeys("clients", rotated)
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Gateway.SecretRef = &v1alpha1.SecretRef{Name: "clients"} })
	if p := f.await(healthy); p.Status.Gateway.SecretName != "clients" || f.mounted().Gateway.Keys != rotated || podRevision() == before {
		t.Error("the gateway did not get its new keys")
	}

	// Without a Secret the pool is stalled, and still repaired, even by a new operator.
	revoked.Store(false)
	f.setKeys(east.Name, east.Keys)
	eventually(t, func() error {
		if f.mounted().Backends[0].Keys != east.Keys {
			return errors.New("the pods lack the first keys")
		}
		return nil
	})
	f.putObjects()
	f.stopOperator()
	must(t, f.Delete(t.Context(), eastSecret))
	f.sites.Wipe(f.sites.Member(4))
	f.startOperator(time.Minute)
	p := f.await(because(reasonSecretMissing), taskIs(repairOfEast, 1, v1alpha1.TaskSucceeded), memberIs("east-0", admin.StateHealthy))
	checkKstatus(t, p, kstatus.FailedStatus)
}

func TestGatewayIsKeptAsSpecified(t *testing.T) {
	f := newDirectFixture(t)
	name := client.ObjectKey{Name: "test-gateway"}
	squatter := &corev1.Service{ObjectMeta: metav1.ObjectMeta{Name: name.Name}, Spec: corev1.ServiceSpec{Ports: []corev1.ServicePort{{Port: 80}}}}
	must(t, f.Create(t.Context(), squatter))
	f.draft.Spec.Gateway.Placement.NodeSelector = map[string]string{"site": "east"}
	f.create()
	checkContains(t, readyMessage(f.await(because(reasonGatewayFailed))), "Service test-gateway", "not this pool's")
	must(t, f.Delete(t.Context(), squatter))
	f.await(healthy)
	must(t, f.Get(t.Context(), name, &policyv1.PodDisruptionBudget{}))

	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Gateway = v1alpha1.Gateway{Replicas: new(int32(3))} })
	f.await(healthy, func(s *v1alpha1.LRCPoolStatus) bool { return s.Gateway.ReadyReplicas == 3 })
	_, err := kubectl(nil, "set", "image", "-n", f.namespace, "deployment/test-gateway", "serve=other")
	must(t, err)
	eventually(t, func() error {
		var deployment appsv1.Deployment
		must(t, f.Get(t.Context(), name, &deployment))
		pod := deployment.Spec.Template.Spec
		if pod.Containers[0].Image != defaultImage || pod.NodeSelector != nil || *pod.AutomountServiceAccountToken {
			return fmt.Errorf("the gateway's pod is %+v", pod)
		}
		return nil
	})
}

func TestDeletedPoolKeepsItsDataAndIsAdopted(t *testing.T) {
	f := newDirectFixture(t)
	id, keys := f.createFilled().Status.PoolID, f.mounted().Gateway.Keys

	// A second LRCPool over the same buckets can neither run nor delete them.
	twin := f.twin("twin")
	twin.draft.Spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete
	twin.create()
	checkContains(t, readyMessage(twin.await(because(reasonAlreadyManaged))), f.namespace+"/test")
	twin.remove()
	twin.awaitGone()

	// Nor can one that is restored from a backup, with the identity in its status.
	f.stopOperator()
	twin.create()
	_, err := kubectl(nil, "patch", "-n", f.namespace, "lrcpool/twin", "--subresource=status", "--type=merge", "-p", `{"status": {"poolID": "`+id+`"}}`)
	must(t, err)
	f.startOperator(time.Minute)
	twin.await(because(reasonAlreadyManaged))
	twin.remove()
	twin.await(because(reasonDeletionBlocked))
	twin.edit(func(p *v1alpha1.LRCPool) { p.Spec.DeletionPolicy = v1alpha1.DeletionPolicyRetain })
	twin.awaitGone()

	f.remove()
	f.awaitGone()
	f.draft.Spec.Code.K = 6
	f.create()
	checkKstatus(t, f.await(because(reasonMismatch)), kstatus.FailedStatus)
	f.edit(func(p *v1alpha1.LRCPool) {
		east, north := &p.Spec.Groups[0], &p.Spec.Groups[2]
		p.Spec.Code.K, east.Members, north.Members = 7, east.Members[1:], append(north.Members, east.Members[0])
	})
	checkContains(t, readyMessage(f.await(because(reasonMismatch))), `group "east" 4 members`)
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Groups = f.draft.Spec.Groups })
	if p := f.await(healthy); p.Status.PoolID != id || f.mounted().Gateway.Keys != keys {
		t.Errorf("pool %s became %s, or its generated keys changed", id, p.Status.PoolID)
	}
	f.awaitEvent(reasonAdopted)
	f.checkObjects()
}

func TestOldManifestAdoptsAPoolWhoseSpareTookOver(t *testing.T) {
	f := newDirectFixture(t)
	f.createFilled()
	vault := pooltest.Server(t).Backend("vault")
	f.setKeys(vault.Name, vault.Keys)
	addVault := func(p *v1alpha1.LRCPool) {
		p.Spec.Backends = append(p.Spec.Backends, v1alpha1.Backend{Name: vault.Name, Endpoint: vault.Endpoint, SecretRef: v1alpha1.SecretRef{Name: vault.Name}})
	}
	f.edit(func(p *v1alpha1.LRCPool) {
		addVault(p)
		p.Spec.Groups[0].Members[2] = v1alpha1.Location{Backend: vault.Name, Bucket: "successor"}
	})
	f.await(healthy, memberIs("successor", admin.StateHealthy))
	f.remove()
	f.awaitGone()
	must(t, f.Delete(t.Context(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: manifestName(f.draft)}}))

	f.create()
	f.await(because(reasonServing), memberIs("successor", admin.StateCredentialsRefused))
	f.checkObjects()
	f.edit(addVault)
	f.await(healthy, memberIs("successor", admin.StateHealthy))
}

// TestChangeOfCode follows "Copy a pool" in docs/operate/reshape.md.
func TestChangeOfCode(t *testing.T) {
	old := newDirectFixture(t)
	old.createFilled()

	config := locals3.Layout("next", coder.Params{Q: 17, R: 3, Delta: 2, K: 5, N: 8})
	config.Backends = append(old.sites.Config.Backends[:2:2], pool.Backend{Name: "test-gateway", Endpoint: old.runGateway("test")})
	config.Sources = []pool.Source{{Name: "photos", Location: pool.Location{Backend: "test-gateway", Bucket: "photos"}}}
	for _, group := range config.Groups {
		for i := range group.Members {
			group.Members[i].Bucket += "-next"
		}
	}
	next := *old
	next.draft = draftOf(t, config)
	next.create()
	copying := maintain.TaskID{Kind: v1alpha1.TaskEncode, Target: "photos"}
	p := next.await(healthy, taskIs(copying, 1, v1alpha1.TaskSucceeded))
	if got := maintain.FindTask(&p.Status, copying).Result.Objects; got != int64(len(objectSizes)) {
		t.Errorf("copied %d objects", got)
	}
	checkContains(t, fmt.Sprint(p.Status.Warnings), "losing backend east alone would lose data")

	next.edit(func(p *v1alpha1.LRCPool) { p.Annotations = map[string]string{v1alpha1.AnnotationEncode: "final"} })
	p = next.await(taskIs(copying, 2, v1alpha1.TaskSucceeded))
	if got := maintain.FindTask(&p.Status, copying).Result.Objects; got != 0 {
		t.Errorf("copied %d unchanged objects again", got)
	}
	next.edit(func(p *v1alpha1.LRCPool) {
		p.Spec.Sources, p.Spec.Backends = nil, p.Spec.Backends[:2]
		p.Spec.Gateway.SecretRef = &v1alpha1.SecretRef{Name: "test-gateway"} // clients keep their keys
	})
	next.await(healthy, func(s *v1alpha1.LRCPoolStatus) bool { return maintain.FindTask(s, copying) == nil })
	old.edit(func(p *v1alpha1.LRCPool) { p.Spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete })
	old.await(healthy)
	old.remove()
	old.awaitGone()
	must(t, next.Get(t.Context(), client.ObjectKey{Name: "test-gateway"}, &corev1.Secret{}))
	next.checkObjects()
}
