//go:build simulator

package sim

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

// A driver may have buckets of its own, for what the model here does not know. It then adds OwnVerb to World.Verbs.
const OwnPrefix, OwnVerb = "own-", "own"

// A Driver makes the Engine of a new world, before time begins. It may draw from
// w.Random, and change w.Config, w.Allowances, w.Verbs, w.Jobs, w.Begin, w.Play and w.Omitted.
type Driver func(w *World) Engine

// An Engine is what the simulator needs of a storage engine, for one world.
type Engine interface {
	// Create makes the pool of w.Config through p, and returns it open.
	Create(p *Process) (Instance, error)
	// Open opens the pool. The instance must reach members only through p.Link,
	// other processes only through p.Call, and the wall clock only through p.Now.
	Open(p *Process, config pool.Config) (Instance, error)
	// QuorumsOf returns those of a code with n members and distance d.
	QuorumsOf(n, d int) Quorums
	// Stage may play a history of the driver's own, and reports whether it did. It is
	// called after a round that left no member wounded. See World.OnKeyOfItsOwn.
	Stage() bool
	// Operate is OwnVerb: one operation on a bucket whose name has OwnPrefix, which the driver judges. Its errors are a Client's.
	Operate(p *Process, random *rand.Rand) error
	// Finish may play a last history, after the check of liveness. It need not leave the pool usable.
	Finish()
	// RunSalvage copies what it can through p, which has not opened the pool. It returns the files by BUCKET/KEY, even if it fails.
	RunSalvage(p *Process, config pool.Config) (map[string]Salvaged, error)
	Layout
	Oracle
}

// Quorums says how many members a write needs.
type Quorums struct {
	// Shards must take an object's bytes.
	Shards int
	// Commit must take what makes it visible. Reads through a process that
	// may not reach so many may show a write that has only begun.
	Commit int
}

// Allowances are where an engine falls short of linearizability. The zero value allows nothing.
type Allowances struct {
	// RevivedBuckets lets a write that overlaps DeleteBucket bring the bucket back.
	RevivedBuckets bool
	// LooseListings lets a listing of keys, buckets or parts show a write that has only begun.
	LooseListings bool
	// Conflicts lets a conditional write fail with ErrConflict.
	Conflicts bool
	// StaleWhenCutOff lets a process that is cut off read anything, once a member has been replaced.
	StaleWhenCutOff bool
}

// An Instance is the engine in one process.
type Instance interface {
	Client
	Jobs
	// Config is the pool as this process knows it, with its ID.
	Config() pool.Config
	// Flush waits for the work that goes on after an answer, as a process does before it exits.
	Flush(ctx context.Context) error
	// Abandon ends the goroutines of a process that has died. All its requests fail by then.
	Abandon()
}

// Jobs is what the operator runs. An error is no violation while there are faults.
// A job that calls an object lost tells World.SawLoss.
type Jobs interface {
	Repair(ctx context.Context, o JobOptions) (Report, error)
	// Scrub checks and mends what members hold, and then collects.
	Scrub(ctx context.Context, o JobOptions) (Report, error)
	Collect(ctx context.Context, o JobOptions) (Report, error)
	// Reshape moves blobs into the code of new ones, and lets the members go that nothing needs any more.
	Reshape(ctx context.Context, o JobOptions) (Report, error)
	// Encode copies a source into a bucket. It replaces only objects that are older than the source's.
	Encode(ctx context.Context, from Inbox, bucket string, o JobOptions) (Report, error)
	// Edit wraps ErrUnsafeEdit if it refuses. One that failed can be made again by another process.
	Edit(ctx context.Context, e Edit) (changed bool, err error)
	// RotateKey succeeds once no process needs keys.Previous. If cleared is set, that opens nothing on any member.
	RotateKey(ctx context.Context, keys *pool.Encryption) (cleared bool, err error)
	Health(ctx context.Context) Health
}

// JobOptions are the commands' flags. The zero value asks for all the work.
type JobOptions struct {
	Worker, Workers int
	// Group limits a repair or a scrub to one site.
	Group string
	// PendingOnly limits a repair to the writes that are known to have missed members.
	PendingOnly bool
	// Cycle makes a scrub one slice of a pass that takes so long.
	Cycle time.Duration
	// ExtraBytes bounds the old copies that a reshape leaves in the trash.
	ExtraBytes int64
	// DryRun forbids a collection to delete.
	DryRun bool
	// Mirror and Preserve are the settings of an encoder's source, and CutListings a fault of that.
	Mirror, Preserve, CutListings bool
}

// A Report counts what a job did, even if it failed.
type Report struct {
	Repaired, Collected, Copied, Deleted, Dismissed, Moved int
	// Resumed is set if a scrub only finished another's pass.
	Resumed bool
}

// ErrUnsafeEdit is the refusal of an edit that might lose data.
var ErrUnsafeEdit = errors.New("the edit is unsafe")

// An Edit changes the pool.
type Edit struct {
	// Grace is the new grace period, unless it is zero.
	Grace time.Duration
	// Replace has new members by their seats' numbers.
	Replace map[int]pool.Location
	// Groups, if set, are the members of a new shape with the Code. The edit accepts whatever tolerance that has.
	Code   coder.Params
	Groups []pool.Group
}

// Health is what status says.
type Health struct {
	// Members is by position.
	Members []MemberHealth
	// Dispensable are the former members that can be deleted.
	Dispensable []pool.Location
	// Tolerance is how many more members may be lost.
	Tolerance int
	// Incomplete and Lost count objects.
	Incomplete, Lost int
	LostNames        []string
}

// MemberHealth is part of Health.
type MemberHealth struct {
	Location pool.Location
	Healthy  bool
	// Lagging says that its listings lag, and Blamed that it has lost files.
	Lagging, Blamed bool
	// Text is for people.
	Text string
}

// A Layout explains the names on members. Its methods are called with the lock held.
type Layout interface {
	// Marks is a part of the name of every file that says that a member can be believed. A restore
	// removes them, as the runbook says to, and a slow wipe takes them first. Their listings are never cut short.
	Marks() string
	// IsData reports whether a fault may lose or damage the file, since a scrub mends it.
	// A dry run must not delete it.
	IsData(name string) bool
	// IsTransient reports whether the engine may delete the file by removing a version of it.
	IsTransient(name string) bool
	// Effect returns what a request suffers from RefusesCommits, or from a symptom
	// of the driver's own: Fails, Dawdles, KillsSender, or "" for nothing.
	Effect(s Symptom, verb, name string) Symptom
	// Neighbours is a part of the names of the files, on any member, that a liar may serve in this one's place.
	Neighbours(name string) string
	// Forge makes up a file that would outrank one that a liar holds. It may draw from w.Random.
	Forge(genuine memory.File) memory.File
	// IsCommit reports whether the file makes writes visible. Liars forge such files.
	IsCommit(name string) bool
}

// An Oracle knows the truth from what members were given, and shares no code with the engine.
// Its methods are called with the lock held, and tell World.Violate of what is wrong.
type Oracle interface {
	// SawPut follows every PUT that a member applies.
	SawPut(by *Process, at pool.Location, name string, data []byte)
	// JudgeDelete comes just before a member deletes a file that exists and is not foreign.
	JudgeDelete(by *Process, at pool.Location, name string)
	// Gaps returns, by any name that stays the same, the pieces that bound the tolerance which status may claim.
	Gaps() map[string]Gap
	// Needs says what would be harmed if a former member were deleted, or is "".
	Needs(at pool.Location) string
	// ShapeInDoubt reports whether an edit has been sent that may yet take effect. The oracle tells World.Follow of one that has.
	ShapeInDoubt() bool
	// Incomplete reports whether some write has missed a member, and awaits repair.
	Incomplete() bool
	// SortByWorth puts first the positions whose loss would most harm an incomplete write. It may draw from w.Random.
	SortByWorth(positions []int)
	// Recorded reports whether any member in force was told of the replacement that brings in a spare.
	Recorded(spare pool.Location) bool
	// Decodable returns, by BUCKET/KEY, the ETags of the objects that a salvage must find without some members.
	Decodable(away []int) map[string]string
	// MayKeepVersions reports whether a member may be left with hidden versions of a file in the end.
	MayKeepVersions(at pool.Location, name string) bool
	// Garbage describes the first file that nothing needs, or that a member lacks, or is "".
	// It must become so once the faults have stopped and scrubs have run for two months.
	Garbage() string
}

// A Gap is a piece of data that survives Tolerance losses if no member is Lacking it.
type Gap struct {
	Tolerance int
	Lacking   []pool.Location
}
