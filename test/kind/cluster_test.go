//go:build e2e

package kind

import (
	"bytes"
	"fmt"
	"log"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-logr/logr"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"
	crlog "sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

const (
	operatorNamespace = "lrcpool-system"
	restricted        = "pod-security.kubernetes.io/enforce=restricted"
	// patience bounds every wait. Only a failing test waits this long.
	patience = 12 * time.Minute
)

var (
	timeoutFlag = "--timeout=" + patience.String()
	// api watches pools. Everything that a user would do goes through kubectl.
	api client.WithWatch
)

func TestMain(m *testing.M) {
	if err := connect(); err != nil {
		log.Fatal(err)
	}
	m.Run()
}

func connect() error {
	// The tests delete things, so they must never meet the user's own cluster.
	kubeconfig := os.Getenv("KUBECONFIG")
	if !strings.HasSuffix(kubeconfig, "/lrcpool-e2e.kubeconfig") {
		return fmt.Errorf("KUBECONFIG is %q, not the test cluster's: run these tests with make e2e", kubeconfig)
	}
	config, err := clientcmd.BuildConfigFromFlags("", kubeconfig)
	if err != nil {
		return err
	}
	scheme := runtime.NewScheme()
	if err := v1alpha1.AddToScheme(scheme); err != nil {
		return err
	}
	crlog.SetLogger(logr.Discard())
	api, err = client.NewWithWatch(config, client.Options{Scheme: scheme})
	return err
}

// try runs a command in the root of the checkout and returns its stdout.
func try(stdin string, command ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr = "../..", strings.NewReader(stdin), &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", strings.Join(command, " "), err, &stdout, &stderr)
	}
	return strings.TrimSpace(stdout.String()), nil
}

func run(t *testing.T, command ...string) string {
	t.Helper()
	stdout, err := try("", command...)
	check(t, err)
	return stdout
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually repeats attempt until it succeeds.
func eventually(t *testing.T, what string, attempt func() error) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for err := attempt(); err != nil; err = attempt() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s: %v", what, err)
		}
		time.Sleep(500 * time.Millisecond)
	}
}

var applyOperator = sync.OnceValue(func() error {
	for _, arguments := range []string{
		"apply --kustomize config/default",
		"label --overwrite namespace " + operatorNamespace + " " + restricted,
		// A cluster that was kept may still run an older build.
		"delete pods --all --namespace " + operatorNamespace,
		"wait --for condition=Established crd/lrcpools.lrcpool.io " + timeoutFlag,
		"rollout status deployment lrcpool-operator --namespace " + operatorNamespace + " " + timeoutFlag,
	} {
		if _, err := try("", strings.Fields("kubectl "+arguments)...); err != nil {
			return err
		}
	}
	return nil
})

// shareOperator runs the test beside others, under the operator of config/default.
func shareOperator(t *testing.T) {
	t.Helper()
	t.Parallel()
	check(t, applyOperator())
}

var operatorRestarts sync.Mutex

// reserveOperator keeps a test that kills the shared operator apart from one that
// counts its requests, since a new operator probes every pool at once.
func reserveOperator(t *testing.T) (release func()) {
	operatorRestarts.Lock()
	release = sync.OnceFunc(operatorRestarts.Unlock)
	t.Cleanup(release)
	return release
}

// kill sends SIGKILL to the running pods that the selector names; deleting
// them would let them shut down in good order.
func kill(t *testing.T, namespace, selector string) {
	t.Helper()
	containers := strings.Fields(run(t, "kubectl", "get", "pods", "--namespace", namespace, "--selector", selector,
		"--field-selector", "status.phase=Running", "--output", "jsonpath={.items[*].status.containerStatuses[*].containerID}"))
	if len(containers) == 0 {
		t.Fatalf("no running pod in %s matches %q", namespace, selector)
	}
	for _, container := range containers {
		run(t, "hack/cluster", "node", "ctr", "--namespace", "k8s.io", "tasks", "kill", "--signal", "SIGKILL",
			strings.TrimPrefix(container, "containerd://"))
	}
}
