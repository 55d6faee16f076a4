package controllers

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

func TestWebIdentityInACluster(t *testing.T) {
	f := newFixture(t)
	f.stopOperator()
	f.options.Allowed = manifest.PodPolicy{ServiceAccounts: []string{"storage"}, TokenAudiences: []string{"sts.amazonaws.com"}}
	f.startOperator(patience)
	must(t, f.Create(t.Context(), &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Name: "storage"}}))
	apiServer, err := startAPIServer()
	must(t, err)
	userOf := func(token string, audiences ...string) string {
		review := &authenticationv1.TokenReview{Spec: authenticationv1.TokenReviewSpec{Token: token, Audiences: audiences}}
		_ = apiServer.Create(t.Context(), review) // a failure leaves no user
		return review.Status.User.Username
	}
	service := pooltest.NewTokenService(t, func(form url.Values) bool {
		token := form.Get("WebIdentityToken")
		if user := userOf(token); user != "" {
			t.Errorf("the API server takes the token for %s", user)
		}
		return userOf(token, "sts.amazonaws.com") == "system:serviceaccount:"+f.namespace+":storage"
	})
	f.draft.Spec.Backends[0] = v1alpha1.Backend{
		Name: "east", Endpoint: service.Guard(f.sites.Config.Backends[0]).Endpoint, MaxRequests: 32,
		WebIdentity: &v1alpha1.WebIdentity{STSEndpoint: service.URL, ServiceAccountName: "storage"},
	}
	f.create()
	p := f.await(memberIs("east-0", admin.StateCredentialsRefused))
	checkContains(t, fmt.Sprint(p.Status), "serviceaccounts/token")
	for _, line := range []string{
		"create role tokens --verb=create --resource=serviceaccounts/token --resource-name=storage",
		"create rolebinding tokens --role=tokens --serviceaccount=lrcpool-system:lrcpool-operator",
	} {
		_, err := kubectl(nil, append(strings.Fields(line), "--namespace", f.namespace)...)
		must(t, err)
	}
	f.await(healthy)

	checkPods := func() {
		t.Helper()
		pod, east := f.gateway().Spec.Template.Spec, f.mounted().Backends[0]
		token := pod.Volumes[1].Projected.Sources[0].ServiceAccountToken
		if pod.ServiceAccountName != "storage" || *pod.AutomountServiceAccountToken || token.Audience != "sts.amazonaws.com" ||
			east.WebIdentity.TokenFile != pod.Containers[0].VolumeMounts[1].MountPath+"/"+token.Path || east.MaxRequests != 32 {
			t.Errorf("the pod is %+v, and reads %+v", pod, east)
		}
	}
	checkPods()
	f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Backends[0].WebIdentity.Audience = "another" })
	p = f.await(because(reasonInvalidSpec), memberIs("east-0", admin.StateHealthy))
	checkContains(t, readyMessage(p), `spec.backends[0].webIdentity.audience: "another"`, "--allow-token-audience")
	checkPods()
}

// passWithIdentity has the most generous lists, and an accepted manifest in which east has the identity.
func passWithIdentity(t *testing.T, identity pool.WebIdentity) *pass {
	claims := base64.RawURLEncoding.EncodeToString([]byte(`{"sub": "system:serviceaccount:a:operator", "aud": ["api"]}`))
	file := filepath.Join(t.TempDir(), "token")
	writeFile(t, file, []byte("header."+claims+".signature"))
	allowed := manifest.PodPolicy{ServiceAccounts: []string{"a/*"}, TokenAudiences: []string{"sts", "api", "*"}}
	issuer, err := newIssuer(nil, &rest.Config{BearerTokenFile: file}, allowed)
	must(t, err)
	p := &pass{reconciler: &reconciler{issuer: issuer, allowed: allowed}, session: &session{}, pool: healthyPool()}
	p.pool.Namespace = "a"
	config := threeSiteConfig()
	config.Backends[0].WebIdentity = identity
	config, _ = p.withIssuer(config, nil)
	p.accepted = &config
	return p
}

func TestWebIdentityGetsNoTokenThatIsNotAllowed(t *testing.T) {
	for want, identity := range map[string]pool.WebIdentity{
		"reads no file":          {TokenFile: "/token"},
		"the operator's own":     {ServiceAccount: "operator", Audience: "sts"},
		"the API server takes":   {ServiceAccount: "storage", Audience: "api"},
		"--allow-token-audience": {ServiceAccount: "storage", Audience: "another"},
	} {
		p := passWithIdentity(t, identity)
		checkContains(t, fmt.Sprint(p.checkIdentities(*p.accepted)), "spec.backends[0].webIdentity.", want)
		_, err := p.accepted.Backends[0].WebIdentity.Issuer.Token(t.Context(), identity)
		checkContains(t, fmt.Sprint(err), want)
		if pod := jobSpec(p.admitted(), Image{}, repairOfEast).Template.Spec; len(pod.Volumes) != 1 || pod.ServiceAccountName != "" {
			t.Errorf("%s: the pod is %+v", want, pod)
		}
	}
	identity := pool.WebIdentity{ServiceAccount: "storage", Audience: "sts"}
	checkContains(t, fmt.Sprint(passWithIdentity(t, identity).issuer.check("b", identity)), "--allow-service-account")
}

func TestWebIdentityGivesEveryJobOneAccount(t *testing.T) {
	p := passWithIdentity(t, pool.WebIdentity{ServiceAccount: "storage", Audience: "sts"})
	must(t, p.checkIdentities(*p.accepted))
	p.pool.Spec.Scrub.Pod.ServiceAccountName = "another"
	checkContains(t, fmt.Sprint(p.checkIdentities(*p.accepted)), `spec.scrub.pod.serviceAccountName: "another"`)
	for _, id := range []maintain.TaskID{repairOfEast, scrubOfEast, collectOfPool, encodeOfInbox} {
		if pod := jobSpec(p.admitted(), Image{}, id).Template.Spec; len(pod.Volumes) != 2 || pod.ServiceAccountName != "storage" {
			t.Errorf("the pod of %v is %+v", id, pod)
		}
	}
	p.accepted.Backends[1].WebIdentity = pool.WebIdentity{ServiceAccount: "another", Audience: "sts"}
	checkContains(t, fmt.Sprint(p.checkIdentities(*p.accepted)), `spec.backends[1].webIdentity.serviceAccountName: "another"`)
}

func TestWebIdentityKeepsItsAccountUntilEveryBackendTakesTheNew(t *testing.T) {
	accepted, want := threeSiteConfig(), threeSiteConfig()
	for i := range 2 {
		accepted.Backends[i].WebIdentity.ServiceAccount, want.Backends[i].WebIdentity.ServiceAccount = "old", "new"
	}
	status := &situationWith([]change{members("east", admin.StateCredentialsRefused, 0)}).Pool.Status
	got, held := maintain.InForce(status, &maintain.Observation{Goal: &maintain.Goal{Want: want}, InForce: accepted}, &accepted)
	if !reflect.DeepEqual(got, accepted) || !slices.Equal(held, []string{"east", "west"}) {
		t.Errorf("held %q and gave %+v", held, got)
	}
}
