// Package plan explains a code in an operator's terms, prices it, and suggests codes.
package plan

import (
	"slices"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Summary is the main facts of a code placed on backends.
type Summary struct {
	Q            int                `json:"q"`
	R            int                `json:"r"`
	Delta        int                `json:"delta"`
	N            int                `json:"n"`
	K            int                `json:"k"`
	D            int                `json:"d"`
	Family       coder.Family       `json:"family"`
	Construction coder.Construction `json:"construction"`
	// SingletonOptimal says that d meets the Singleton-type bound, which holds for
	// every code with the same n, k, r and δ.
	SingletonOptimal bool `json:"singletonOptimal"`
	// DistanceOptimal says that d meets the bound of the paper's Proposition 1,
	// which holds for codes with the same group sizes. Every construction does.
	DistanceOptimal bool `json:"distanceOptimal"`
	// Overhead is the bytes stored for each byte of a large object, checksums aside.
	Overhead    float64 `json:"overhead"`
	WriteQuorum int     `json:"writeQuorum"`
	// TemporaryQuorum is enough for a write by a temporary layout, which survives one more loss until repair recodes it.
	TemporaryQuorum int `json:"temporaryQuorum"`
	// LogQuorum is enough for a change that writes no shard.
	LogQuorum  int `json:"logQuorum"`
	ReadQuorum int `json:"readQuorum"`
	// RepairReads is how many members rebuild one of a full group.
	RepairReads int           `json:"repairReads"`
	Backends    []BackendLoss `json:"backends,omitempty"`
}

// BackendLoss is what becomes of a pool that loses one backend, or one group.
type BackendLoss struct {
	Name    string `json:"name"`
	Members int    `json:"members"`
	// Readable says that the other members have rank k and make a read quorum.
	Readable bool `json:"readable"`
	// Writable says that they take writes, and Temporary that they do so only by temporary layouts.
	Writable  bool `json:"writable"`
	Temporary bool `json:"temporary,omitempty"`
}

// Summarize is quick enough for every reconcile. It takes the name of each
// position's backend, or nil. It passes over the positions that a renumbered code lacks.
func Summarize(code *coder.Code, backends []string) Summary {
	spec := code.Spec()
	s := Summary{
		Q: spec.Q, R: spec.R, Delta: spec.Delta, N: spec.N, K: spec.K, D: code.D(),
		Family: spec.Family, Construction: spec.Construction,
		SingletonOptimal: code.D() == spec.Params().SingletonBound(),
		DistanceOptimal:  code.D() == spec.Params().Distance(),
		Overhead:         overhead(code),
		WriteQuorum:      pool.WriteQuorum(spec.N, code.D()),
		TemporaryQuorum:  pool.TemporaryQuorum(spec.N, code.D()),
		LogQuorum:        pool.LogQuorum(spec.N, code.D()),
		ReadQuorum:       pool.ReadQuorum(spec.N, code.D()),
		RepairReads:      spec.R,
	}
	s.Backends = s.losses(code, backends)
	return s
}

// FatalBackends names each backend whose loss alone would lose data.
func (s Summary) FatalBackends() []string {
	return fn.Map(fn.Filter(s.Backends, func(b BackendLoss) bool { return !b.Readable }), func(b BackendLoss) string { return b.Name })
}

// losses tries the loss of each name, given the name of every position.
func (s Summary) losses(code *coder.Code, names []string) []BackendLoss {
	var losses []BackendLoss
	positions := fn.Filter(code.Positions(), func(position int) bool { return position < len(names) })
	for _, first := range positions {
		name := names[first]
		if slices.ContainsFunc(losses, func(loss BackendLoss) bool { return loss.Name == name }) {
			continue
		}
		left := fn.Filter(positions, func(position int) bool { return names[position] != name })
		losses = append(losses, BackendLoss{
			Name: name, Members: len(positions) - len(left),
			Readable:  len(left) >= s.ReadQuorum && code.Recoverable(left),
			Writable:  len(left) >= s.TemporaryQuorum,
			Temporary: len(left) >= s.TemporaryQuorum && len(left) < s.WriteQuorum,
		})
	}
	return losses
}

func overhead(code *coder.Code) float64 {
	blockLen, stored := code.BlockSize(64<<10), 0
	for _, position := range code.Positions() {
		stored += code.ShardSize(position, blockLen)
	}
	return float64(stored) / float64(code.K()*blockLen)
}

// remoteReads is the most members on other backends that rebuilding one member
// must read, where any len(set)−spare positions of a set give the others.
func remoteReads[Backend comparable](sets [][]int, spare int, backends []Backend) int {
	most := 0
	for _, set := range sets {
		members := map[Backend]int{}
		for _, position := range set {
			members[backends[position]]++
		}
		for _, count := range members {
			most = max(most, len(set)-spare-(count-1))
		}
	}
	return most
}
