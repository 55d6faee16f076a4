package manifest

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

// Patterns is a list of names. One that ends in * stands for every name that starts so.
type Patterns []string

func (p Patterns) match(name string) bool {
	return slices.ContainsFunc(p, func(pattern string) bool {
		prefix, open := strings.CutSuffix(pattern, "*")
		return name == pattern || open && strings.HasPrefix(name, prefix)
	})
}

var (
	proxyEnv  = Patterns{"HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"}
	commonEnv = slices.Concat(proxyEnv, Patterns{"NO_PROXY", "no_proxy", "GOGC", "GOMAXPROCS", "GOMEMLIMIT"})
	// A worker takes its share of the keys from JOB_COMPLETION_INDEX.
	reservedEnv = Patterns{"JOB_COMPLETION_INDEX", "KUBERNETES_*"}
	// The operator and Kubernetes find and confine the pods by these.
	reservedKeys = Patterns{
		"lrcpool.io/*", "app.kubernetes.io/name", "app.kubernetes.io/managed-by", v1alpha1.LabelComponent,
		"batch.kubernetes.io/*", "job-name", "controller-uid", "pod-template-hash", "container.apparmor.security.beta.kubernetes.io/*",
	}
	anything = Patterns{"*"}
)

// PodPolicy is what the operator's installer lets a pool ask for its pods. The
// zero value allows only the variables of a proxy and of Go's runtime.
type PodPolicy struct {
	// ServiceAccounts are NAMESPACE/NAME, or NAME in any namespace.
	ServiceAccounts Patterns
	PriorityClasses Patterns
	// Env are further names of variables.
	Env Patterns
	// Metadata are keys of labels and annotations.
	Metadata Patterns
	// TokenAudiences are those of the tokens that pools may get for web identity.
	// They are exact, since a pattern could take in the API server's.
	TokenAudiences []string
}

// AllowsAccount reports whether the pools of a namespace may name an account.
func (policy PodPolicy) AllowsAccount(namespace, name string) bool {
	return policy.ServiceAccounts.match(namespace+"/"+name) || slices.Contains(policy.ServiceAccounts, name)
}

// Admit returns a shallow copy of a pool without the pod settings and amounts
// that are invalid or not allowed, and an error that names those. The copy is safe
// to make pods from in either case, so one bad setting does not stop repairs.
// With a nil getter, Secrets are not checked.
func (policy PodPolicy) Admit(p *v1alpha1.LRCPool, get SecretGetter) (*v1alpha1.LRCPool, error) {
	admitted, a := *p, admission{policy: policy, namespace: p.Namespace, secretReader: secretReader{get: get}}
	spec := &admitted.Spec
	a.admit("spec.gateway.pod", &spec.Gateway.Pod)
	a.admitResources("spec.gateway.resources", &spec.Gateway.Resources)
	a.admitJob("spec.encode", &spec.Encode)
	a.admitJob("spec.repair", &spec.Repair.JobSettings)
	a.admitJob("spec.scrub", &spec.Scrub.JobSettings)
	a.admitJob("spec.collect", &spec.Collect.JobSettings)
	a.admitJob("spec.reshape", &spec.Reshape.JobSettings)
	if !a.checkExtraSpace(spec.Reshape.ExtraSpace) {
		spec.Reshape.ExtraSpace = ""
	}
	return &admitted, a.err()
}

type admission struct {
	secretReader

	policy    PodPolicy
	namespace string
}

func (a *admission) refuse(path, value, flag string) {
	a.addf(path, "%q is not allowed; remove it, or have the operator's installer add it to %s", value, flag)
}

func (a *admission) admitJob(path string, job *v1alpha1.JobSettings) {
	a.admit(path+".pod", &job.Pod)
	a.admitResources(path+".resources", &job.Resources)
	if !a.checkBandwidth(path+".bandwidth", job.Bandwidth) {
		job.Bandwidth = ""
	}
}

func (a *admission) admitResources(path string, resources **v1alpha1.Resources) {
	if !a.checkResources(path, *resources) {
		*resources = nil
	}
}

func (a *admission) admit(path string, pod *v1alpha1.PodSettings) {
	*pod = *pod.DeepCopy()
	if name := pod.ServiceAccountName; name != "" && !a.policy.AllowsAccount(a.namespace, name) {
		a.refuse(path+".serviceAccountName", name, "--allow-service-account")
		pod.ServiceAccountName = ""
	}
	if name := pod.PriorityClassName; name != "" && !a.policy.PriorityClasses.match(name) {
		a.refuse(path+".priorityClassName", name, "--allow-priority-class")
		pod.PriorityClassName = ""
	}
	a.admitMetadata(path+".labels", pod.Labels, metavalidation.ValidateLabels)
	a.admitMetadata(path+".annotations", pod.Annotations, apivalidation.ValidateAnnotations)
	asked := pod.Env
	pod.Env = nil
	for i, variable := range asked {
		before := len(a.problems)
		if a.checkEnv(fmt.Sprintf("%s.env[%d]", path, i), variable); len(a.problems) == before {
			pod.Env = append(pod.Env, variable)
		}
	}
}

func (a *admission) admitMetadata(path string, entries map[string]string, validate func(map[string]string, *field.Path) field.ErrorList) {
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		switch faults := validate(map[string]string{key: entries[key]}, field.NewPath(path)); {
		case len(faults) > 0:
			a.add(faults[0])
		case reservedKeys.match(key):
			a.addf(path, "%q is reserved for the operator and Kubernetes; use another key", key)
		case !a.policy.Metadata.match(key):
			a.refuse(path, key, "--allow-pod-metadata")
		default:
			continue
		}
		delete(entries, key)
	}
}

// checkEnv never quotes a value, which may hold a password.
func (a *admission) checkEnv(path string, variable v1alpha1.EnvVar) {
	name, value := variable.Name, variable.Value
	switch {
	case reservedEnv.match(name):
		a.addf(path+".name", "%q is set by Kubernetes; remove it", name)
	case !commonEnv.match(name) && !a.policy.Env.match(name):
		a.refuse(path+".name", name, "--allow-env")
	case variable.SecretRef == nil:
	case value != "":
		a.addf(path, "%s has both value and secretRef; remove one", name)
	case !proxyEnv.match(name):
		// Go prints a GOMEMLIMIT that it cannot parse, and the status quotes a failed pod's log.
		a.addf(path+".secretRef", "only HTTP_PROXY and HTTPS_PROXY can come from a Secret; give %s a value", name)
	case a.get != nil:
		if values := a.values(path+".secretRef", *variable.SecretRef, name); values != nil {
			value = string(values[name])
		}
	}
	if proxyEnv.match(name) && value != "" {
		// An unescaped / ? or # turns the start of a password into the host, which errors quote.
		if proxy, err := url.Parse(value); err != nil || proxy.Host == "" || strings.Contains(proxy.Path+proxy.RawQuery+proxy.Fragment, "@") {
			a.addf(path, "%s is not a URL such as http://user:password@proxy:3128; percent-encode the password, and end with no newline", name)
		}
	}
}
