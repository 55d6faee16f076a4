package maintain

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/jobs/reshape"
	"github.com/lrcpool/lrcpool/internal/pool"
)

var reshapeOfPool = TaskID{Kind: v1alpha1.TaskReshape}

// follow puts the goal's manifest in force. If its shape cannot be, the rest of it is.
func (c *connection) follow(ctx context.Context, g *Goal) error {
	edit := admin.Edit{MoveBackends: !g.OwnEndpoints, Reshape: g.ShapeHeld == nil, Reverse: g.NeverOutdated}
	_, err := c.pool.Reconfigure(ctx, g.Want, edit)
	if err == nil {
		return nil
	}
	present, rest := c.pool.Config(), g.Want
	if !reflect.DeepEqual(present.Code, g.Want.Code) {
		rest.Code, rest.Groups = present.Code, present.Groups
		_, _ = c.pool.Reconfigure(ctx, rest, admin.Edit{MoveBackends: edit.MoveBackends}) // the shape's failure is the one to tell
	}
	switch {
	case errors.Is(err, format.ErrInvalid):
		return cmp.Or(c.resolve(g.Want.Code), err)
	case errors.Is(err, admin.ErrReshape), errors.Is(err, admin.ErrUnsafeEdit):
		return cmp.Or(g.ShapeHeld, err)
	}
	return err
}

// recordReshape must be given the health of a pool whose log was read.
func recordReshape(status *v1alpha1.LRCPoolStatus, health admin.Health) {
	status.Reshape, status.FormerMembers = nil, nil
	for _, m := range health.Former {
		status.FormerMembers = append(status.FormerMembers, v1alpha1.FormerMember{Location: v1alpha1.Location(m.Location), Needed: m.Needed})
	}
	r := health.Reshape
	if r == nil {
		return
	}
	percent := 100
	if r.Bytes > 0 {
		percent = min(99, int(100*float64(r.MovedBytes)/float64(r.MovedBytes+r.Bytes)))
	}
	status.Reshape = &v1alpha1.ReshapeStatus{
		Progress: fmt.Sprintf("%d%%", percent), Objects: r.Blobs, Bytes: r.Bytes, MovedBytes: r.MovedBytes, ExtraBytes: r.TrashedBytes,
	}
}

// ExplainReshape puts into the status what a reshape waits for.
func ExplainReshape(p *v1alpha1.LRCPool) {
	if p.Status.Reshape != nil {
		p.Status.Reshape.Waiting = Shorten(cmp.Or(reshapeObstacle(p), oldCopiesWait(p)))
	}
}

// reshapeObstacle says why no job is to start.
func reshapeObstacle(p *v1alpha1.LRCPool) string {
	if isCollectionSuspended(&p.Spec) {
		// The job empties the trash, which the user may have kept for a restore.
		return "collections are suspended; set spec.collect.suspend to false"
	}
	away := slices.DeleteFunc(slices.Clone(p.Status.Members), func(m v1alpha1.MemberStatus) bool {
		return m.Leaving || slices.Contains([]admin.State{admin.StateHealthy, admin.StateBehind, admin.StateRebuilding}, admin.State(m.State))
	})
	if len(away) > 0 && p.Status.Reshape.Objects > 0 {
		return "every member of the new shape must take writes. " + DescribeMembers(away, false)
	}
	return ""
}

// oldCopiesWait is empty unless only time can help.
func oldCopiesWait(p *v1alpha1.LRCPool) string {
	r := p.Status.Reshape
	limit := cmp.Or(p.Spec.Reshape.ExtraSpace.Amount().Value(), reshape.ExtraBytes(r.Bytes+r.MovedBytes))
	switch {
	case r.Objects == 0 && r.ExtraBytes > 0:
		return "everything has moved, and the old copies wait out spec.scrub.gracePeriod"
	case r.ExtraBytes >= limit:
		return "the old copies fill spec.reshape.extraSpace, and wait out spec.scrub.gracePeriod"
	}
	return ""
}

// reshapesDue also stands for the collections of old copies, since each job begins with one.
func (s Situation) reshapesDue([]Order) []Order {
	if s.Pool.Status.Reshape == nil || !s.Writable || !s.reshapeDue() {
		return nil
	}
	return []Order{{TaskID: reshapeOfPool}}
}

func (s Situation) reshapeDue() bool {
	task := FindTask(&s.Pool.Status, reshapeOfPool)
	switch {
	case s.isBusy(task):
		return s.hasOldSettings(task)
	case reshapeObstacle(s.Pool) != "":
		return false
	case task == nil:
		return true
	case hasMoved(task) && oldCopiesWait(s.Pool) != "":
		return s.Probed.Sub(task.FinishTime.Time) > gracePeriod(&s.Pool.Spec)
	}
	return s.mayRetry(task)
}

// hasMoved is false of a job that could only wait. Those back off like failures.
func hasMoved(task *v1alpha1.TaskStatus) bool {
	return task.State == v1alpha1.TaskSucceeded && task.Result != nil && task.Result.Objects > 0
}

func reshapeRecipe(p *v1alpha1.LRCPool, _ string) Recipe {
	settings := p.Spec.Reshape
	// A job's manifest may be outdated, so it must never start or reverse a reshape.
	recipe := Recipe{JobSettings: settings.JobSettings, Command: "reshape", Args: []string{"--no-edit"}, Placement: settings.Placement, Packs: true}
	if settings.ExtraSpace != "" {
		recipe.Args = append(recipe.Args, fmt.Sprintf("--extra-space=%d", settings.ExtraSpace.Amount().Value()))
	}
	return recipe
}

// News is a step of a reshape or a drain, for an event or the log. Subject tells apart those of one reason.
type News struct{ Reason, Subject, Text string }

// ShapeNews returns the steps between two statuses.
func ShapeNews(before, after *v1alpha1.LRCPoolStatus) (news []News) {
	if before.Usage == nil {
		return nil
	}
	begun := before.Reshape == nil && after.Reshape != nil
	if before.Code != nil && after.Code != nil && (begun || before.Code.Summary != after.Code.Summary) {
		news = append(news, News{"ShapeChanged", "Reshape", "new data has the new shape, with the code " + after.Code.Summary})
	}
	if before.Reshape != nil && after.Reshape == nil {
		news = append(news, News{"Reshaped", "Reshape", "all data has the new shape"})
	}
	for i, former := range after.FormerMembers {
		if !former.Needed && !slices.Contains(before.FormerMembers, former) {
			news = append(news, News{"MemberReleased", fmt.Sprintf("Release %d", i), admin.FormerMember{Location: pool.Location(former.Location)}.Fate()})
		}
	}
	return news
}
