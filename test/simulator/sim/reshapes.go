//go:build simulator

package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A pool with crowded members gets no more, since each costs time.
const crowded = 18

// reshaping is what a world has whose pool changes its shape.
type reshaping struct {
	// Reshapes is set in three worlds of seven. That has no factor in common with the periods of codes, keys, imports and endings.
	Reshapes bool
	// wish is an edit that may or may not have taken effect. Only a recovery ends it, since an editor may be paused.
	wish *wish
	// deleted has the former members that status has let go.
	deleted map[pool.Location]bool
}

type wish struct {
	Arrangement
	groups []pool.Group
	// kept are those of its members that were in service when it was made.
	kept []pool.Location
}

// mayWish chooses the next shape before a round's faults, which must allow for it. Earlier wounds must fit any code.
func (w *World) mayWish() {
	w.Lock()
	defer w.Unlock()
	if !w.Reshapes || w.wish != nil || len(w.out) > 1 || w.liars != nil || !Chance(w.Random, 35) {
		return
	}
	switch earlier := w.Shape.Codes[1:]; {
	case len(earlier) > 0 && Chance(w.Random, 25):
	case len(earlier) > 0 && (w.N >= crowded || Chance(w.Random, 40)):
		a := Pick(w.Random, earlier...)
		w.wishFor(reversed, a.Params, groupsOf(a.Params, a.Members))
	case w.N < crowded && Chance(w.Random, 30):
		w.wishLonger()
	default:
		code := w.someCode()
		w.Wish(code, Pick(w.Random, 0, w.Random.IntN(code.N), code.N))
	}
}

func (w *World) someCode() coder.Params {
	code := Pick(w.Random, append([]coder.Params{{R: 2, Delta: 2, K: 4, N: 6}}, codes...)...)
	other := code
	other.Q = Pick(w.Random, code.Q, code.Q, 16, 17, 31, 64)
	if _, err := coder.Resolve(other); err != nil {
		return code
	}
	return other
}

// Wish chooses a code, on up to so many of the present members and otherwise on new ones. It needs the lock, and draws from w.Random.
func (w *World) Wish(code coder.Params, kept int) {
	members := fn.Map(w.somePositions(min(kept, w.N)), w.Location)
	event := partlyNew
	switch len(members) {
	case 0:
		event = whollyNew
	case code.N:
		event = noneNew
	}
	members = append(members, w.newMembers(code.N-len(members))...)
	w.Random.Shuffle(code.N, func(i, j int) { members[i], members[j] = members[j], members[i] })
	w.wishFor(event, code, groupsOf(code, members))
}

func (w *World) wishLonger() {
	code := w.Shape.Codes[0].Params
	added := w.newMembers(code.R + code.Delta - 1)
	code.N += len(added)
	w.wishFor(groupAdded, code, append(w.groups(), pool.Group{Name: added[0].Bucket, Members: added}))
}

func (w *World) newMembers(count int) (members []pool.Location) {
	for range count {
		w.spares++
		members = append(members, pool.Location{Backend: Pick(w.Random, w.Config.Backends...).Name, Bucket: fmt.Sprint("new-", w.spares)})
	}
	return members
}

// groupsOf is given members in the code's order, in which a short group comes first.
func groupsOf(code coder.Params, members []pool.Location) (groups []pool.Group) {
	size := code.R + code.Delta - 1
	short := code.N % size
	for members := range slices.Chunk(slices.Concat(members[short:], members[:short]), size) {
		groups = append(groups, pool.Group{Name: string(rune('a' + len(groups))), Members: members})
	}
	return groups
}

// wishFor passes over a code that does not exist, and over what may be a mere replacement.
func (w *World) wishFor(event string, params coder.Params, groups []pool.Group) {
	spec, err := coder.Resolve(params)
	if err != nil {
		return
	}
	target := w.Shape.Codes[0]
	members := fn.Map(pool.Config{Groups: groups}.Slots(), func(s pool.Slot) pool.Location { return s.Location })
	shared := fn.Filter(members, func(at pool.Location) bool { return slices.Contains(target.Members, at) })
	if was := target.Params; was.N == params.N && was.K == params.K && was.R == params.R && was.Delta == params.Delta && len(shared) >= params.K {
		return
	}
	w.wish = &wish{Arrangement{params, fn.Must(coder.New(spec)), members}, groups, fn.Filter(members, w.isInService)}
	w.Happen(event, params, groups)
	if len(w.Shape.Codes) > 1 && event != reversed {
		w.Tally[reshapedAgain]++
	}
	if spec.Q != w.Code.Spec().Q {
		w.Tally[fieldChanged]++
	}
	w.budget()
}

// EditShape has a process make the edit that is wished for, if there is one.
func (w *World) EditShape(p *Process) error {
	var wished *wish
	w.Locked(func() { wished = w.wish })
	if wished == nil {
		return nil
	}
	changed, err := p.Edit(w.Ctx, Edit{Code: wished.Params, Groups: wished.groups})
	w.Lock()
	defer w.Unlock()
	w.Logf("", "%s edits the shape: %t, %v", p.Name, changed, err)
	if err == nil && !p.dead {
		w.updateManifest()
	}
	return err
}

// reshapeJobs race each other too.
func (w *World) reshapeJobs() []Job {
	if !w.Reshapes {
		return nil
	}
	reshaper := Job{40, "reshaper", func(p *Process, random *rand.Rand) error {
		if err := w.EditShape(p); err != nil {
			return err
		}
		o := JobOptions{Workers: Pick(random, 1, 1, 2), ExtraBytes: Pick[int64](random, 0, 0, 0, 10_000)}
		o.Worker = random.IntN(o.Workers)
		return w.Reshape(p, o)
	}}
	return []Job{reshaper, reshaper}
}

// Reshape runs the job in a process, and counts what it did.
func (w *World) Reshape(p *Process, o JobOptions) error { return w.upkeep(w.Ctx, p.Reshape, o) }

// settleShape is given a pool that is whole. It leaves one whose shape stays as it is until the next round.
func (w *World) settleShape() {
	if w.wish != nil {
		w.insist("the shape cannot be edited", w.EditShape, func() bool {
			// One that has left cannot serve again.
			return len(fn.Filter(w.wish.kept, w.isInService)) == len(w.wish.kept)
		})
		// It may have been tried before a member left.
		w.makeWhole(w.Repair)
	}
	var inDoubt bool
	w.Locked(func() { inDoubt = w.Reshapes && w.engine.ShapeInDoubt() })
	if inDoubt {
		w.insist("nothing can be written", func(p *Process) error {
			op := &operation{World: w, p: p, random: w.Random, verb: "put inline", key: "settled", call: w.now()}
			return op.perform()
		}, func() bool { return true })
		w.makeWhole(w.Repair)
	}
	w.Lock()
	defer w.Unlock()
	w.wish = nil
	w.budget()
	w.updateManifest()
}

// EndReshape needs a pool that is whole. It is a violation unless jobs then leave it with one code.
func (w *World) EndReshape() {
	var err error
	for range 6 {
		if len(w.Shape.Codes) == 1 && !w.Shape.Joint {
			return
		}
		err = w.Unhampered("reshaper", func(p *Process) error {
			_ = w.Reshape(p, JobOptions{}) // the next run shows what is left
			time.Sleep(p.Config().Grace + time.Minute)
			_ = w.Collect(p, JobOptions{}) // and so for this
			return w.Reshape(p, JobOptions{})
		})
		w.makeWhole(w.Repair)
	}
	w.Locked(func() { w.Violate("", "with no faults the reshape does not end: %v", err) })
}
