// Package maintain looks after a pool: it probes the members, puts edits in force, and decides which jobs are due and when
// a spare takes over. It keeps what it knows in an LRCPool's status, and has no Kubernetes client. The operator
// carries its orders out as Jobs, and "serve --maintain" in its own process.
package maintain

import (
	"slices"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// A kind is all that differs between the kinds of work.
type kind struct {
	name v1alpha1.TaskKind
	// request is the annotation that asks for it, if there is one.
	request string
	// targets are what it has a task for.
	targets func(*v1alpha1.LRCPool) []string
	// due is given the orders of the kinds before it. It is nil if one of those decides for this kind too.
	due    func(s Situation, earlier []Order) []Order
	recipe func(p *v1alpha1.LRCPool, target string) Recipe
}

// kinds are in the order in which their jobs start. A new kind needs a line here, and the command that its recipe names.
func kinds() []kind {
	return []kind{
		{v1alpha1.TaskRepair, v1alpha1.AnnotationRepair, eachGroup, Situation.repairsDue, repairRecipe},
		{v1alpha1.TaskCatchUp, v1alpha1.AnnotationRepair, eachGroup, nil, catchUpRecipe},
		{v1alpha1.TaskReshape, "", wholePool, Situation.reshapesDue, reshapeRecipe},
		{v1alpha1.TaskScrub, v1alpha1.AnnotationScrub, eachGroup, Situation.scrubsDue, scrubRecipe},
		{v1alpha1.TaskCollect, v1alpha1.AnnotationCollect, wholePool, Situation.collectionsDue, collectRecipe},
		{v1alpha1.TaskEncode, v1alpha1.AnnotationEncode, eachSource, Situation.encodesDue, encodeRecipe},
	}
}

func kindNamed(name v1alpha1.TaskKind) kind {
	for _, k := range kinds() {
		if k.name == name {
			return k
		}
	}
	return kind{}
}

func wholePool(*v1alpha1.LRCPool) []string { return []string{""} }

func eachGroup(p *v1alpha1.LRCPool) []string { return Situation{Pool: p}.groups() }

func eachSource(p *v1alpha1.LRCPool) []string {
	return fn.Map(p.Spec.Sources, func(source v1alpha1.Source) string { return source.Name })
}

// RequestOf is the value of the annotation that asks for a kind of task.
func RequestOf(p *v1alpha1.LRCPool, kind v1alpha1.TaskKind) string {
	return p.Annotations[kindNamed(kind).request]
}

// DecideJobs returns the jobs to start, the most urgent first. Each is due both by the pool's own tasks and by what others have done.
// So others can only spare it work, and two schedulers whose manifests differ do not answer each other without end.
func DecideJobs(s Situation) (start []Order) {
	own, all := s.due(), s.withOthers()
	for _, order := range all.due() {
		if !slices.ContainsFunc(own, func(o Order) bool { return o.TaskID == order.TaskID }) {
			continue
		}
		order.Decided = s.Others.Read
		// What was done before a request does not answer it.
		if order.Decided.IsZero() || IsRequested(s.Pool, order.Kind, FindTask(&all.Pool.Status, order.TaskID)) {
			order.Decided = s.Probed
		}
		start = append(start, order)
	}
	return start
}

func (s Situation) due() (start []Order) {
	if !s.Readable {
		return nil
	}
	for _, k := range kinds() {
		if k.due != nil {
			start = append(start, k.due(s, start)...)
		}
	}
	return start
}
