package controllers

import (
	"testing"

	lua "github.com/yuin/gopher-lua"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/yaml"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

func luaValue(vm *lua.LState, value any) lua.LValue {
	table := vm.NewTable()
	switch value := value.(type) {
	case string:
		return lua.LString(value)
	case int64:
		return lua.LNumber(value)
	case []any:
		for _, item := range value {
			table.Append(luaValue(vm, item))
		}
	case map[string]any:
		for key, item := range value {
			table.RawSetString(key, luaValue(vm, item))
		}
	}
	return table
}

// The script runs on Argo CD's interpreter, and as there without the string library.
func TestArgoCDHealth(t *testing.T) {
	var patch corev1.ConfigMap
	must(t, yaml.UnmarshalStrict([]byte(readFile(t, "../config/argocd/health.yaml")), &patch))
	script := patch.Data["resource.customizations.health."+v1alpha1.GroupVersion.Group+"_"+v1alpha1.Kind]
	serving := verdict{ready: true, reason: reasonServing, message: "ready"}
	for _, test := range []struct {
		verdict  verdict
		degraded string
		edited   bool
		want     string
	}{
		{verdict{}, "", false, "Progressing: the operator has not yet seen this spec"},
		{serving, "", true, "Progressing: the operator has not yet seen this spec"},
		{waitingf(reasonProbing, "ready"), "", false, "Progressing: ready"},
		{verdict{ready: true, reconciling: true, reason: reasonGatewayUpdating, message: "ready"}, "", false, "Progressing: ready"},
		{serving, "", false, "Healthy: ready"},
		{serving, maintain.ReasonRepairing, false, "Healthy: degraded"},
		{serving, maintain.ReasonObjectsLost, false, "Degraded: degraded"},
		{waitingf(reasonReadOnly, "ready"), maintain.ReasonMembersUnhealthy, false, "Degraded: ready"},
		{waitingf(reasonUnavailable, "ready"), maintain.ReasonMembersUnhealthy, false, "Degraded: ready"},
		{stalledf(reasonInvalidSpec, "ready"), "", false, "Degraded: ready"},
	} {
		p := &pass{pool: &v1alpha1.LRCPool{ObjectMeta: metav1.ObjectMeta{Generation: 1}}}
		if test.verdict.reason != "" {
			p.setVerdict(test.verdict)
		}
		if test.degraded != "" {
			p.setCondition(v1alpha1.ConditionDegraded, metav1.ConditionTrue, test.degraded, "degraded")
		}
		if test.edited {
			p.pool.Generation++
		}
		object, err := runtime.DefaultUnstructuredConverter.ToUnstructured(p.pool)
		must(t, err)
		vm := lua.NewState(lua.Options{SkipOpenLibs: true})
		lua.OpenBase(vm)
		vm.SetGlobal("obj", luaValue(vm, object))
		must(t, vm.DoString(script))
		if got := vm.GetField(vm.Get(-1), "status").String() + ": " + vm.GetField(vm.Get(-1), "message").String(); got != test.want {
			t.Errorf("%+v: got %q", test, got)
		}
		vm.Close()
	}
}
