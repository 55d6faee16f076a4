//go:build simulator

package sim

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

const (
	// Day is of virtual time, as all durations are.
	Day = 24 * time.Hour
	// Bucket lasts for the whole run.
	Bucket = "photos"
)

// Small codes come up more often, since they give more histories in the same time.
var codes = []coder.Params{
	{R: 2, Delta: 2, K: 3, N: 6},
	{R: 2, Delta: 2, K: 3, N: 8},
	{R: 2, Delta: 2, K: 3, N: 8},
	{R: 2, Delta: 3, K: 3, N: 8},
	{Q: 13, R: 2, Delta: 2, K: 3, N: 9},
	{R: 2, Delta: 2, K: 4, N: 9},
	{R: 4, Delta: 2, K: 7, N: 14, Family: coder.FamilyMultiplicative},
}

// A World is one run: the members, the processes, and what is known to be true.
type World struct {
	Seed uint64
	// Random belongs to the goroutine of Play. Spawn gives every other one its own.
	Random *rand.Rand
	Cloud  memory.Cloud
	// Latency is the most that a request usually takes each way.
	Latency    time.Duration
	Allowances Allowances
	// Begin makes the pool, with Bucket, and sets Config.ID. By default it is a new one.
	Begin func()
	// Play is the run itself: by default, rounds of faults and then the check of liveness.
	Play    func()
	Omitted Omission
	// Verbs has each kind of operation as often as clients choose it.
	Verbs []string
	// Jobs run beside those that every engine has.
	Jobs []Job

	// These are set by the time that Begin is called.
	T   *testing.T
	Ctx context.Context
	// The rest of them follow the Shape. Code is that of new blobs, and N counts all members in service.
	Shape   Shape
	Code    *coder.Code
	N       int
	Quorums Quorums
	// D is the least distance of any code in use, and Spared how many members every write can do without.
	D, Spared int

	engine Engine
	began  time.Time
	// busy has the clients and jobs, and requests what is still on its way to a member or a process.
	busy, requests sync.WaitGroup
	// timers are used again, since fresh memory takes half of a seed's time.
	timers sync.Pool

	// The lock guards everything below, and the processes' faults.
	sync.Mutex
	// Config has the members in force as of the last edit, and the least grace period.
	Config pool.Config
	// Unconditional has clients write without conditions, for a pool that cannot take them yet.
	Unconditional bool
	// Path says whether one process can ever call another. The seed chooses it.
	Path func(from, to *Process) bool

	processes []*Process
	gateways  [3]*Process
	operator  *Process
	instant   time.Time
	repeats   map[uint64]uint64
	journal
	nemesis
	providers
	reshaping
	secrecy
	workload
}

func newWorld(seed uint64) *World {
	w := &World{Seed: seed, Random: rand.New(rand.NewPCG(seed, 0)), repeats: map[uint64]uint64{}}
	w.Tally = Tally{}
	w.Config = configOf(Pick(w.Random, codes...))
	w.Config.Grace = Pick(w.Random, Day, Day, 2*time.Hour)
	w.Latency = Pick(w.Random, time.Millisecond, 5*time.Millisecond, 40*time.Millisecond)
	w.Begin = w.createPool
	w.Play = w.playRounds
	w.Verbs = verbs
	w.Reshapes = seed%7 < 3
	w.choosePaths()
	return w
}

// SetCode is for a Driver that wants another code than the seed's.
func (w *World) SetCode(code coder.Params) {
	grace := w.Config.Grace
	w.Config = configOf(code)
	w.Config.Grace = grace
}

func configOf(code coder.Params) pool.Config {
	config := pool.Config{Name: "simulated", Code: code, Backends: []pool.Backend{{Name: "cloud"}}}
	for members := range slices.Chunk(make([]pool.Location, code.N), code.R+code.Delta-1) {
		group := pool.Group{Name: string(rune('a' + len(config.Groups))), Members: members}
		for i := range members {
			members[i] = pool.Location{Backend: "cloud", Bucket: fmt.Sprint(group.Name, i)}
		}
		config.Groups = append(config.Groups, group)
	}
	return memory.Addressed(config)
}

func (w *World) run(t *testing.T) {
	w.T, w.Ctx = t, t.Context()
	w.began = time.Now()
	defer w.end()
	seats := seatsOf(w.Config)
	code := fn.Must(coder.New(fn.Must(coder.Resolve(w.Config.Code))))
	w.Follow(Shape{Seats: seats, Codes: []Arrangement{{w.Config.Code, code, fn.Map(seats, func(s Seat) pool.Location { return s.Location })}}})
	w.Tally[CodeEvent(w.Config.Code)]++
	w.chooseProviders()
	w.Begin()
	if !w.Failed() {
		w.Play()
	}
}

func (w *World) createPool() {
	w.chooseKey()
	p := w.NewProcess("founder")
	instance, err := w.engine.Create(p)
	if err == nil {
		p.Instance = instance
		w.Config.ID = p.Config().ID
		err = errors.Join(p.CreateBucket(w.Ctx, Bucket), p.Flush(w.Ctx))
	}
	if err != nil {
		w.Locked(func() { w.Violate("", "a new pool cannot be made: %v", err) })
	}
}

func (w *World) end() {
	w.Heal()
	w.busy.Wait()
	for _, p := range w.processes {
		w.Locked(p.Kill)
	}
	w.requests.Wait()
}

// Spawn starts a client or a job, with a source of randomness of its own. The channel closes when it ends.
func (w *World) Spawn(work func(*rand.Rand)) <-chan struct{} {
	random := rand.New(rand.NewPCG(w.Seed, w.Random.Uint64()))
	done := make(chan struct{})
	w.busy.Go(func() {
		defer close(done)
		time.Sleep(1 + UpTo(random, time.Millisecond))
		work(random)
	})
	return done
}

// Await waits for work that was spawned.
func Await(running ...<-chan struct{}) {
	for _, done := range running {
		<-done
	}
}

// Locked runs do under the lock. do must not wait.
func (w *World) Locked(do func()) {
	w.Lock()
	defer w.Unlock()
	do()
}

// Location is that of the member in force at a position.
func (w *World) Location(position int) pool.Location { return w.Shape.Seats[position].Location }

// Member is the member in force at a position. What is done to it bypasses the faults and the oracle.
func (w *World) Member(position int) *memory.Bucket { return w.Cloud.At(w.Location(position)) }

func (w *World) now() time.Duration { return time.Since(w.began) }
