package status

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
)

func TestReadsAPoolFromARealAPIServer(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	assets, err := exec.Command("../../hack/tool", "envtest").Output()
	must(err)
	environment := envtest.Environment{
		BinaryAssetsDirectory: strings.TrimSpace(string(assets)), UseExistingCluster: new(false),
		CRDInstallOptions:        envtest.CRDInstallOptions{Paths: []string{"../../config/crd/lrcpool.io_lrcpools.yaml"}, MaxTime: 3 * time.Minute},
		ControlPlaneStartTimeout: 3 * time.Minute, ControlPlaneStopTimeout: 3 * time.Minute,
	}
	environment.ControlPlane.GetAPIServer().Configure().Set("advertise-address", "127.0.0.1").Set("endpoint-reconciler-type", "none")
	_, err = environment.Start()
	must(err)
	t.Cleanup(func() { must(environment.Stop()) })
	dir := t.TempDir()
	kubeconfig := filepath.Join(dir, "kubeconfig")
	must(os.WriteFile(kubeconfig, environment.KubeConfig, 0o600))
	for _, args := range [][]string{
		{"create", "namespace", "media"},
		{"apply", "-f", "../../config/samples/three-sites.yaml"},
		{"patch", "lrcpool", "archive", "--subresource=status", "--type=merge", "-p", `{"status": {"tolerance": 5}}`},
	} {
		kubectl := exec.Command(environment.ControlPlane.KubectlPath, append(args, "--kubeconfig", kubeconfig, "--cache-dir", dir, "-n", "media")...)
		if output, err := kubectl.CombinedOutput(); err != nil {
			t.Fatalf("kubectl %v: %v: %s", args, err, output)
		}
	}

	cluster, err := Connect(kubeconfig, "", "media")
	must(err)
	if names, err := cluster.Names(t.Context()); !slices.Equal(names, []string{"archive"}) {
		t.Errorf("the pools are %q, %v", names, err)
	}
	got, err := cluster.Report(t.Context(), "archive")
	if err != nil || got.Namespace != "media" || got.State != notReady || got.Tolerance == nil || *got.Tolerance != 5 {
		t.Errorf("got %v, %v", got, err)
	}
	cluster, err = Connect(kubeconfig, "", "")
	must(err)
	if _, err := cluster.Report(t.Context(), "archive"); !apierrors.IsNotFound(err) || !strings.Contains(err.Error(), `"default"`) {
		t.Errorf("in the default namespace: %v", err)
	}
}
