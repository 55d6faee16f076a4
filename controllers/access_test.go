package controllers

import (
	"fmt"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/gatewaytest"
	"github.com/lrcpool/lrcpool/internal/testkit/pooltest"
)

func TestApplicationsGetKeysOfTheirOwn(t *testing.T) {
	const name = "test-access-app"
	f := newDirectFixture(t)
	f.stopOperator()
	f.options.SecretSelector = labels.SelectorFromSet(labels.Set{"usable": "true"})
	f.startOperator(patience)
	certificate, key := gatewaytest.Certificate(t)
	must(t, f.Create(t.Context(), &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Name: "tls"}, Data: map[string][]byte{corev1.TLSCertKey: certificate, corev1.TLSPrivateKeyKey: key},
	}))
	_, err := kubectl(nil, "label", "--namespace", f.namespace, "secrets", "--all", "usable=true")
	must(t, err)
	f.setKeys("test-access-foreign", pool.Keys{AccessKeyID: "foreign", SecretAccessKey: "foreign-secret"})

	entry := func(name string, generate bool) v1alpha1.Access {
		return v1alpha1.Access{SecretRef: v1alpha1.SecretRef{Name: name}, Generate: generate, Grants: []v1alpha1.Grant{
			{Bucket: "photos", Prefix: "app/", Permission: v1alpha1.PermissionReadWrite},
		}}
	}
	read := func(name string) (*corev1.Secret, pool.Keys) {
		var secret corev1.Secret
		must(t, f.Get(t.Context(), client.ObjectKey{Name: name}, &secret))
		return &secret, pool.Keys{AccessKeyID: string(secret.Data[manifest.AccessKeyID]), SecretAccessKey: string(secret.Data[manifest.SecretAccessKey])}
	}
	f.draft.Spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete
	f.draft.Spec.Buckets = []v1alpha1.Bucket{{Name: "photos"}}
	f.draft.Spec.Gateway.Access = []v1alpha1.Access{entry(name, true)}
	f.create()
	endpoint := f.await(healthy).Status.Gateway.Endpoint
	secret, keys := read(name)
	if got := string(secret.Data[endpointKey]); got != endpoint {
		t.Errorf("the endpoint is %q, want %q", got, endpoint)
	}
	app := pooltest.Client(t, pool.Backend{Name: "gateway", Endpoint: f.runGateway("test"), Region: string(secret.Data["AWS_REGION"]), Keys: keys})
	for key, want := range map[string]string{"app/a": "", "other/a": minio.AccessDenied} {
		if _, err := app.PutObject(t.Context(), "photos", key, strings.NewReader("a"), 1, minio.PutObjectOptions{}); (err == nil) != (want == "") || minio.ToErrorResponse(err).Code != want {
			t.Errorf("%s: %v, want %q", key, err, want)
		}
	}

	for want, second := range map[string]v1alpha1.Access{
		"was not generated for this pool":       entry("test-access-foreign", true),
		"among the Secrets that pools may name": entry("test-access-foreign", false),
		`start the name with "test-access-"`:    entry("elsewhere", true),
		`another use for the Secret "test-man`:  entry("test-manifest", true),
		`another use for the Secret "test-gate`: entry("test-gateway", true),
	} {
		f.edit(func(p *v1alpha1.LRCPool) { p.Spec.Gateway.Access = []v1alpha1.Access{entry(name, true), second} })
		checkContains(t, readyMessage(f.await()), "spec.gateway.access[1].secretRef", want)
	}

	f.edit(func(p *v1alpha1.LRCPool) {
		p.Spec.Gateway.Access, p.Spec.Gateway.TLSSecretRef = f.draft.Spec.Gateway.Access, &v1alpha1.SecretRef{Name: "tls"}
	})
	f.await(healthy)
	if secret, now := read(name); now != keys || string(secret.Data[endpointKey]) != strings.Replace(endpoint, "http", "https", 1) {
		t.Errorf("with a certificate the keys changed, or the endpoint is %s", secret.Data[endpointKey])
	}

	before := f.gateway().Spec.Template.Annotations[annotationRevision]
	must(t, f.Delete(t.Context(), secret))
	eventually(t, func() error {
		if f.gateway().Spec.Template.Annotations[annotationRevision] == before {
			return fmt.Errorf("the gateway is still at revision %s", before)
		}
		return nil
	})
	if _, now := read(name); now == keys || f.mounted().Gateway.Access[0].Keys != now {
		t.Error("the gateway lacks the new keys")
	}

	f.remove()
	f.awaitGone()
	if err := f.Get(t.Context(), client.ObjectKey{Name: name}, secret); !apierrors.IsNotFound(err) {
		t.Errorf("the generated Secret outlived the data: %v", err)
	}
	if foreign, keys := read("test-access-foreign"); keys.AccessKeyID != "foreign" || len(foreign.Data) != 2 {
		t.Error("another's Secret was changed")
	}
}
