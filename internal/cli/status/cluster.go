package status

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/tools/clientcmd"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Cluster reads the LRCPools of one namespace, and needs no other access.
type Cluster struct {
	pools     dynamic.ResourceInterface
	namespace string
}

// Connect finds a cluster as kubectl does; each argument may be empty. It does no I/O
// beyond reading the kubeconfig.
func Connect(kubeconfig, kubeContext, namespace string) (*Cluster, error) {
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	rules.ExplicitPath = kubeconfig
	overrides := &clientcmd.ConfigOverrides{CurrentContext: kubeContext}
	overrides.Context.Namespace = namespace
	loader := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, overrides)
	config, err := loader.ClientConfig()
	if clientcmd.IsEmptyConfig(err) {
		return nil, errors.New("no kubeconfig names a cluster; give --kubeconfig, or ask the members directly with -f FILE")
	}
	if err != nil {
		return nil, err
	}
	if namespace, _, err = loader.Namespace(); err != nil {
		return nil, err
	}
	config.Timeout = 30 * time.Second
	client, err := dynamic.NewForConfig(config)
	if err != nil {
		return nil, err
	}
	return &Cluster{client.Resource(v1alpha1.GroupVersion.WithResource("lrcpools")).Namespace(namespace), namespace}, nil
}

// Namespace is the namespace that the cluster is read in.
func (c *Cluster) Namespace() string { return c.namespace }

// Names lists the pools.
func (c *Cluster) Names(ctx context.Context) ([]string, error) {
	list, err := c.pools.List(ctx, metav1.ListOptions{})
	if err != nil {
		return nil, fmt.Errorf("list the LRCPools in namespace %q: %w", c.namespace, err)
	}
	return fn.Map(list.Items, func(item unstructured.Unstructured) string { return item.GetName() }), nil
}

// Report returns what the operator last saw of a pool.
func (c *Cluster) Report(ctx context.Context, name string) (Report, error) {
	object, err := c.pools.Get(ctx, name, metav1.GetOptions{})
	if err != nil {
		return Report{}, fmt.Errorf("namespace %q: %w", c.namespace, err)
	}
	var resource v1alpha1.LRCPool
	if err := runtime.DefaultUnstructuredConverter.FromUnstructured(object.Object, &resource); err != nil {
		return Report{}, err
	}
	return fromResource(&resource), nil
}

func fromResource(resource *v1alpha1.LRCPool) Report {
	status := resource.Status
	report := Report{
		Name: resource.Name, Namespace: resource.Namespace, PoolID: status.PoolID, Format: int(status.Format),
		IncompleteObjects: status.IncompleteObjects, Tasks: status.Tasks,
		LostObjects: status.LostObjects, LostObjectNames: status.LostObjectNames,
	}
	report.State, report.Messages = judge(resource)
	if code := status.Code; code != nil {
		report.Code = &Code{Q: int(code.Q), N: int(code.N), K: int(code.K), D: int(code.D)}
	}
	if status.Tolerance != nil {
		report.Tolerance = new(int(*status.Tolerance))
	}
	if status.LastScrubTime != nil {
		report.LastScrubTime = status.LastScrubTime.Time
	}
	if status.OldestVerificationTime != nil {
		report.OldestVerificationTime = status.OldestVerificationTime.Time
	}
	if usage := status.Usage; usage != nil {
		report.Usage = &format.Usage{
			Objects: usage.Objects, Bytes: usage.Bytes, StoredBytes: usage.StoredBytes, GarbageBytes: usage.GarbageBytes, Time: usage.Time.Time,
			Noncurrent: usage.Noncurrent, NoncurrentBytes: usage.NoncurrentBytes,
		}
	}
	if left := status.Reshape; left != nil {
		report.Reshape = &admin.Reshape{Blobs: left.Objects, Bytes: left.Bytes, MovedBytes: left.MovedBytes, TrashedBytes: left.ExtraBytes}
		if left.Waiting != "" {
			report.Messages = append(report.Messages, "The reshape waits: "+left.Waiting)
		}
	}
	for _, m := range status.FormerMembers {
		report.Former = append(report.Former, admin.FormerMember{Location: pool.Location(m.Location), Needed: m.Needed})
	}
	if status.Gateway != nil {
		report.Endpoint = status.Gateway.Endpoint
	}
	report.Spares = fn.Map(status.Spares, func(spare v1alpha1.Location) pool.Location { return pool.Location(spare) })
	order := fn.Map(resource.Spec.Groups, func(group v1alpha1.Group) string { return group.Name })
	var members []admin.MemberHealth
	for _, m := range status.Members {
		members = append(members, admin.MemberHealth{
			Position: int(m.Position), Slot: pool.Slot{Group: m.Group, Location: pool.Location(m.Location)},
			State: admin.State(m.State), Detail: m.Detail, Leaving: m.Leaving,
		})
	}
	report.Groups = groupMembers(order, members)
	return report
}

// judge returns the worst state that the conditions show, and all their reasons.
func judge(resource *v1alpha1.LRCPool) (state string, messages []string) {
	status := resource.Status
	if meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReady) == nil {
		return notReady, []string{"The operator has not reported on this pool yet; check that it runs."}
	}
	state = healthy
	for _, bad := range []struct {
		condition, state string
		status           metav1.ConditionStatus
	}{
		{v1alpha1.ConditionDegraded, degraded, metav1.ConditionTrue},
		{v1alpha1.ConditionReady, notReady, metav1.ConditionUnknown},
		{v1alpha1.ConditionReady, notReady, metav1.ConditionFalse},
		{v1alpha1.ConditionStalled, stalled, metav1.ConditionTrue},
	} {
		if found := meta.FindStatusCondition(status.Conditions, bad.condition); found != nil && found.Status == bad.status {
			state, messages = bad.state, append([]string{found.Message}, messages...)
		}
	}
	if status.ObservedGeneration < resource.Generation {
		messages = append(messages, "The operator has not yet seen the latest edit.")
	}
	return state, append(slices.Compact(messages), status.Warnings...)
}
