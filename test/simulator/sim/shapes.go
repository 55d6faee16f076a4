//go:build simulator

package sim

import (
	"maps"
	"slices"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// A Shape is what a pool's members and codes are at one time.
type Shape struct {
	// Seats has the members in service. A position is an index here, so it holds only until the next change of shape.
	Seats []Seat
	// Codes are those that blobs may have. New ones get the first.
	Codes []Arrangement
	// Joint is set while the members of the shape before must agree too.
	Joint bool
}

// A Seat has the engine's own Number for a member, which its successor inherits. A reshape leaves gaps among those.
type Seat struct {
	Number int
	pool.Slot
}

// An Arrangement is a code, and its members in the code's order.
type Arrangement struct {
	Params  coder.Params
	Code    *coder.Code
	Members []pool.Location
}

func seatsOf(config pool.Config) (seats []Seat) {
	for number, slot := range config.Slots() {
		seats = append(seats, Seat{number, slot})
	}
	return seats
}

// Follow tells the world of the shape that has come into force. It needs the lock.
func (w *World) Follow(s Shape) {
	w.Shape = s
	w.N, w.Code = len(s.Seats), s.Codes[0].Code
	w.Quorums = Quorums{Shards: w.engine.QuorumsOf(w.Code.N(), w.Code.D()).Shards, Commit: w.engine.QuorumsOf(w.N, w.Code.D()).Commit}
	w.budget()
	w.forgetVacated()
}

// budget goes by the weakest code that is in use, or that an edit may bring into use.
func (w *World) budget() {
	codes := slices.Clone(w.Shape.Codes)
	if w.wish != nil {
		codes = append(codes, w.wish.Arrangement)
	}
	w.D, w.Spared = w.N, w.N
	for _, a := range codes {
		quorums := w.engine.QuorumsOf(a.Code.N(), a.Code.D())
		w.D = min(w.D, a.Code.D())
		w.Spared = min(w.Spared, a.Code.N()-max(quorums.Shards, quorums.Commit))
	}
	w.reckonAll()
}

// forgetVacated gives up the replacement of members that a reshape has let go.
func (w *World) forgetVacated() {
	// An editor may be reading it.
	w.replacing = maps.Clone(w.replacing)
	maps.DeleteFunc(w.replacing, func(number int, _ pool.Location) bool {
		return !slices.ContainsFunc(w.Shape.Seats, func(s Seat) bool { return s.Number == number })
	})
	if len(w.replacing) == 0 {
		w.replacing = nil
	}
}

// PositionOf is negative unless the member is in service.
func (w *World) PositionOf(at pool.Location) int {
	return slices.IndexFunc(w.Shape.Seats, func(s Seat) bool { return s.Location == at })
}

func (w *World) isInService(at pool.Location) bool { return w.PositionOf(at) >= 0 }

// groups are those of the first code, as a manifest lists them.
func (w *World) groups() (groups []pool.Group) {
	for _, at := range w.Shape.Codes[0].Members {
		name := w.Shape.Seats[w.PositionOf(at)].Group
		if len(groups) == 0 || groups[len(groups)-1].Name != name {
			groups = append(groups, pool.Group{Name: name})
		}
		last := &groups[len(groups)-1]
		last.Members = append(last.Members, at)
	}
	return groups
}

// updateManifest gives new processes the shape in force. It needs the lock.
func (w *World) updateManifest() {
	w.Config.Code, w.Config.Groups = w.Shape.Codes[0].Params, w.groups()
}

// deleteFormer does what status allows, at once. It needs the lock.
func (w *World) deleteFormer(p *Process, former []pool.Location) {
	for _, at := range former {
		if w.deleted[at] {
			continue
		}
		if need := w.engine.Needs(at); need != "" {
			w.Violate("", "%s says that %s can go, but %s", p.Name, at, need)
		}
		// In the other worlds they stay, for processes that have not heard of their successors.
		if w.Reshapes {
			w.Happen(formerDeleted, at)
			insert(&w.deleted, at, true)
			w.Cloud.At(at).Vanish()
			w.updateManifest()
		}
	}
}

// isStranded is true of a process that knows only members which have been deleted. A new manifest restarts it.
func (w *World) isStranded(p *Process) bool {
	return !slices.ContainsFunc(p.Config().Slots(), func(s pool.Slot) bool { return !w.deleted[s.Location] })
}
