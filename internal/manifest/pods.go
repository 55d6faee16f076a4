package manifest

import (
	"fmt"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

// checkPlacements refuses what the API server would refuse in a pod. Otherwise a slip
// in the settings of repair would show only once a member is lost.
func (p *problems) checkPlacements(spec *v1alpha1.LRCPoolSpec) {
	for i, backend := range spec.Backends {
		p.checkPlacement(fmt.Sprintf("spec.backends[%d].placement", i), backend.Placement)
	}
	p.checkPlacement("spec.gateway.placement", spec.Gateway.Placement)
	p.checkPlacement("spec.scrub.placement", spec.Scrub.Placement)
	p.checkPlacement("spec.collect.placement", spec.Collect.Placement)
	p.checkPlacement("spec.reshape.placement", spec.Reshape.Placement)
}

func (p *problems) checkPlacement(path string, placement v1alpha1.Placement) {
	for _, key := range slices.Sorted(maps.Keys(placement.NodeSelector)) {
		label := map[string]string{key: placement.NodeSelector[key]}
		for _, err := range metavalidation.ValidateLabels(label, field.NewPath(path, "nodeSelector")) {
			*p = append(*p, err)
		}
	}
	for i, toleration := range placement.Tolerations {
		p.checkToleration(fmt.Sprintf("%s.tolerations[%d]", path, i), toleration)
	}
}

func (p *problems) checkToleration(path string, t corev1.Toleration) {
	if faults := validation.IsQualifiedName(t.Key); t.Key != "" && len(faults) > 0 {
		p.addf(path+".key", "%q: %s", t.Key, faults[0])
	}
	switch t.Operator {
	case corev1.TolerationOpExists:
		if t.Value != "" {
			p.addf(path+".value", "%q cannot go with operator Exists; remove it, or use Equal", t.Value)
		}
	case corev1.TolerationOpEqual, "":
		if t.Key == "" {
			p.addf(path+".key", "is required unless the operator is Exists")
		}
		if faults := validation.IsValidLabelValue(t.Value); len(faults) > 0 {
			p.addf(path+".value", "%q: %s", t.Value, faults[0])
		}
	default:
		p.addf(path+".operator", "%q is not one of Equal, Exists", t.Operator)
	}
	if !slices.Contains([]corev1.TaintEffect{"", corev1.TaintEffectNoSchedule, corev1.TaintEffectPreferNoSchedule, corev1.TaintEffectNoExecute}, t.Effect) {
		p.addf(path+".effect", "%q is not one of NoSchedule, PreferNoSchedule, NoExecute", t.Effect)
	} else if t.TolerationSeconds != nil && t.Effect != corev1.TaintEffectNoExecute {
		p.addf(path+".effect", "is %q, and tolerationSeconds needs NoExecute", t.Effect)
	}
}

// maxAmount leaves every amount within an int64.
const maxAmount v1alpha1.Quantity = "1Ei"

func (p *problems) checkResources(path string, resources *v1alpha1.Resources) (valid bool) {
	if resources == nil {
		return true
	}
	before := len(*p)
	check := func(name string, request, limit v1alpha1.Quantity) {
		requested := p.checkAmount(path+".requests."+name, request)
		limited := p.checkAmount(path+".limits."+name, limit)
		if requested && limited && request.Amount().Cmp(*limit.Amount()) > 0 {
			p.addf(path+".requests."+name, "%s is above the limit of %s; lower it, or raise the limit", request, limit)
		}
	}
	check("cpu", resources.Requests.CPU, resources.Limits.CPU)
	check("memory", resources.Requests.Memory, resources.Limits.Memory)
	check("ephemeral-storage", resources.Requests.EphemeralStorage, resources.Limits.EphemeralStorage)
	return len(*p) == before
}

// checkBandwidth reports whether there is a limit, and a valid one.
func (p *problems) checkBandwidth(path string, limit v1alpha1.Quantity) bool {
	if !p.checkAmount(path, limit) {
		return false
	}
	if limit.Amount().CmpInt64(1024) < 0 {
		p.addf(path, "%s is below the minimum of 1Ki bytes a second; write it as, say, 50Mi", limit)
		return false
	}
	return true
}

// checkExtraSpace reports whether there is a limit, and a valid one.
func (p *problems) checkExtraSpace(limit v1alpha1.Quantity) bool {
	const path = "spec.reshape.extraSpace"
	if !p.checkAmount(path, limit) {
		return false
	}
	if limit.Amount().CmpInt64(1) < 0 {
		p.addf(path, "%s is less than a byte; write it as, say, 500Gi, or leave it out", limit)
		return false
	}
	return true
}

// checkAmount reports whether a quantity is set and valid.
func (p *problems) checkAmount(path string, quantity v1alpha1.Quantity) bool {
	if quantity == "" {
		return false
	}
	amount, err := quantity.Parse()
	switch {
	case err != nil:
		p.addf(path, "%w", err)
	case amount.Sign() < 0:
		p.addf(path, "%s is below zero", quantity)
	case amount.Cmp(*maxAmount.Amount()) > 0:
		p.addf(path, "%s is above the maximum of %s; lower it, or leave it out", quantity, maxAmount)
	default:
		return true
	}
	return false
}
