package config

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/yaml"
)

func output(t *testing.T, name string, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v: %s", name, err, &stderr)
	}
	return stdout
}

// objectsOf returns a manifest's objects by "kind namespace/name".
func objectsOf(t *testing.T, manifest []byte) map[string]map[string]any {
	t.Helper()
	objects := map[string]map[string]any{}
	decoder := yaml.NewYAMLToJSONDecoder(bytes.NewReader(manifest))
	for {
		var object unstructured.Unstructured
		if err := decoder.Decode(&object.Object); errors.Is(err, io.EOF) {
			return objects
		} else if err != nil {
			t.Fatal(err)
		}
		if object.Object != nil {
			objects[object.GetKind()+" "+object.GetNamespace()+"/"+object.GetName()] = object.Object
		}
	}
}

func chart(t *testing.T, values ...string) map[string]map[string]any {
	t.Helper()
	helm := strings.TrimSpace(string(output(t, "../hack/tool", "helm")))
	args := []string{"template", "lrcpool", "../charts/lrcpool", "--namespace=lrcpool-system", "--include-crds"}
	for _, value := range values {
		args = append(args, "--set="+value)
	}
	return objectsOf(t, output(t, helm, args...))
}

func TestChartInstallsTheSameAsTheManifest(t *testing.T) {
	manifest, err := os.ReadFile("install.yaml")
	if err != nil {
		t.Fatal(err)
	}
	want, got := objectsOf(t, manifest), chart(t)
	delete(want, "Namespace /lrcpool-system")
	if len(got) != len(want) {
		t.Errorf("the chart has %d objects and the manifest %d", len(got), len(want))
	}
	for name := range want {
		if !reflect.DeepEqual(got[name], want[name]) {
			t.Errorf("%s differs:\n%v\n%v", name, got[name], want[name])
		}
	}
}

func TestChartOptions(t *testing.T) {
	objects := chart(t, "watchNamespace=team", "monitoring.prometheus=true", "monitoring.dashboard=true", "image.tag=v2")
	for name, want := range map[string]bool{
		"ClusterRoleBinding /lrcpool-operator":       false,
		"RoleBinding team/lrcpool-operator-pools":    true,
		"PodMonitor lrcpool-system/lrcpool":          true,
		"PrometheusRule lrcpool-system/lrcpool":      true,
		"ConfigMap lrcpool-system/lrcpool-dashboard": true,
	} {
		if got := objects[name] != nil; got != want {
			t.Errorf("%s: present is %v", name, got)
		}
	}
	containers, _, err := unstructured.NestedSlice(objects["Deployment lrcpool-system/lrcpool-operator"], "spec", "template", "spec", "containers")
	if err != nil {
		t.Fatal(err)
	}
	container := containers[0].(map[string]any)
	if container["image"] != "lrcpool:v2" || !reflect.DeepEqual(container["args"], []any{"operator", "--namespace=team"}) {
		t.Errorf("the container is %v", container)
	}
}
