package controllers

import (
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

func TestASecretWithOtherNamesForItsKeys(t *testing.T) {
	f := newDirectFixture(t)
	keys := f.sites.Config.Backends[0].Keys
	data := map[string]string{"AccessKey": keys.AccessKeyID, "SecretKey": keys.SecretAccessKey, "Endpoint": "http://rgw"}
	must(t, f.Create(t.Context(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: "rook"}, StringData: data}))
	f.draft.Spec.Backends[0].SecretRef.Name = "rook"
	f.create()
	message := readyMessage(f.await(because(reasonInvalidSpec)))
	checkContains(t, message, "it has AccessKey, Endpoint, SecretKey", "secretKeys")
	for _, value := range data {
		if strings.Contains(message, value) {
			t.Errorf("the status has a value of the Secret: %s", message)
		}
	}

	f.edit(func(p *v1alpha1.LRCPool) {
		p.Spec.Backends[0].SecretKeys = v1alpha1.SecretKeys{AccessKeyID: "AccessKey", SecretAccessKey: "SecretKey"}
	})
	f.await(healthy)
	if f.mounted().Backends[0].Keys != keys {
		t.Error("the pods lack the keys")
	}
}
