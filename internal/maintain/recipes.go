package maintain

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"

	"k8s.io/apimachinery/pkg/api/equality"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A Recipe is the command that does a task, and its settings.
type Recipe struct {
	v1alpha1.JobSettings

	Command   string
	Args      []string
	Placement v1alpha1.Placement
	// Packs is set for the commands that hold packs in memory.
	Packs bool
}

// RecipeOf must be given a task that DecideJobs may order.
func RecipeOf(p *v1alpha1.LRCPool, id TaskID) Recipe { return kindNamed(id.Kind).recipe(p, id.Target) }

// Limits are the flags that hold each of so many workers to its share.
func (r Recipe) Limits(workers int32) (args []string) {
	if r.Concurrency > 0 {
		args = append(args, fmt.Sprintf("--concurrency=%d", r.Concurrency))
	}
	if r.Bandwidth != "" {
		args = append(args, fmt.Sprintf("--bandwidth=%d", max(r.Bandwidth.Amount().Value()/int64(workers), 1)))
	}
	return args
}

// Args are the flags that differ between the jobs of one task.
func (o Order) Args(spec *v1alpha1.LRCPoolSpec, scheduler string) []string {
	args := []string{"--scheduler=" + scheduler, fmt.Sprintf("--decided=%d", o.Decided.UnixMilli())}
	if o.Slice {
		args = append(args, "--cycle="+scrubCycle(spec).String())
	}
	return args
}

func repairRecipe(p *v1alpha1.LRCPool, group string) Recipe {
	home := BackendOf(&p.Spec, homeOf(p.Status.Members, group))
	return Recipe{JobSettings: p.Spec.Repair.JobSettings, Command: "repair", Args: []string{"--group=" + group}, Placement: home.Placement}
}

func catchUpRecipe(p *v1alpha1.LRCPool, group string) Recipe {
	recipe := repairRecipe(p, group)
	recipe.Args = append(recipe.Args, "--pending")
	return recipe
}

func scrubRecipe(p *v1alpha1.LRCPool, group string) Recipe {
	home := BackendOf(&p.Spec, homeOf(p.Status.Members, group))
	recipe := Recipe{
		JobSettings: p.Spec.Scrub.JobSettings, Command: "scrub", Args: []string{"--group=" + group},
		Placement: OrElse(p.Spec.Scrub.Placement, home.Placement),
	}
	recipe.Bandwidth = groupShare(recipe.Bandwidth, p.Status.Members, group)
	return recipe
}

func collectRecipe(p *v1alpha1.LRCPool, _ string) Recipe {
	return Recipe{JobSettings: p.Spec.Collect.JobSettings, Command: "collect", Placement: p.Spec.Collect.Placement, Packs: true}
}

func encodeRecipe(p *v1alpha1.LRCPool, name string) Recipe {
	recipe := Recipe{JobSettings: p.Spec.Encode, Command: "encode", Args: []string{"--source=" + name}, Packs: true}
	for _, source := range p.Spec.Sources {
		if source.Name == name {
			recipe.Workers, recipe.Placement = cmp.Or(source.Workers, recipe.Workers), BackendOf(&p.Spec, source.Backend).Placement
		}
	}
	return recipe
}

// OrElse is cmp.Or for settings that hold maps and lists.
func OrElse[T any](settings, fallback T) T {
	if equality.Semantic.DeepEqual(settings, *new(T)) {
		return fallback
	}
	return settings
}

// groupShare divides a limit by the groups' sizes, so that they take equally long.
func groupShare(limit v1alpha1.Quantity, members []v1alpha1.MemberStatus, group string) v1alpha1.Quantity {
	if limit == "" {
		return ""
	}
	var share int64
	for _, member := range members {
		if member.Group == group {
			share += limit.Amount().Value() / int64(len(members))
		}
	}
	return v1alpha1.Quantity(strconv.FormatInt(share, 10))
}

// homeOf is the backend with most of a group's reachable members. The nodes of
// a site that is down are likely down too.
func homeOf(members []v1alpha1.MemberStatus, group string) string {
	home, counts := "", map[string]int{}
	for _, member := range members {
		if member.Group == group && !IsOutOfReach(admin.State(member.State)) {
			if counts[member.Backend]++; counts[member.Backend] > counts[home] {
				home = member.Backend
			}
		}
	}
	return home
}

func BackendOf(spec *v1alpha1.LRCPoolSpec, name string) v1alpha1.Backend {
	if i := slices.IndexFunc(spec.Backends, func(b v1alpha1.Backend) bool { return b.Name == name }); i >= 0 {
		return spec.Backends[i]
	}
	return v1alpha1.Backend{}
}

// Revision is what Situation.Revision gives for a job with the settings how.
func Revision(p *v1alpha1.LRCPool, config *pool.Config, id TaskID, how any) string {
	if id == collectOfPool {
		// One that missed a new source could forget which of its objects clients have deleted.
		how = []any{how, config.Sources}
	}
	var copied pool.Source
	backends := NeededBackends(p, config)
	for _, source := range config.Sources {
		if id == (TaskID{v1alpha1.TaskEncode, source.Name}) {
			backend, _ := config.Backend(source.Backend)
			copied, backends = source, append(backends, backend)
		}
	}
	return Digest(copied) + "-" + Digest(how) + "-" + AccessDigest(backends)
}

// Digest is a short hash of values that marshal to JSON. Its 40 bits tell a
// change, and are too few to single out a random key that went into it.
func Digest(values ...any) string {
	data, err := json.Marshal(values)
	if err != nil {
		panic(fmt.Sprintf("digest of a value that does not marshal: %v", err))
	}
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:5])
}

// AccessDigest covers what a pod needs to reach the backends. It names the
// secret keys because pool.Keys does not marshal them.
func AccessDigest(backends []pool.Backend) string {
	byName := map[string][]any{}
	for _, backend := range backends {
		byName[backend.Name] = []any{backend, backend.Keys.SecretAccessKey + backend.Keys.SessionToken}
	}
	return Digest(byName)
}
