package notes

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
)

const (
	jobPrefix = format.JobsDir + "run."
	// JobBeat is how often a running job saves its note.
	JobBeat = 30 * time.Second
	// jobSilence is how long a job goes without that before it is taken for dead.
	jobSilence = 4 * JobBeat
)

// A Job is the note of one worker in one run. No two runs share a note, so of two that each save theirs and then read, one sees the other.
type Job struct {
	// ID comes from format.NewID.
	ID string `json:"id"`
	// Kind is as in an LRCPool's tasks. Target is a group or a source, or empty for all of them.
	Kind   string `json:"kind"`
	Target string `json:"target,omitempty"`
	Slice  bool   `json:"slice,omitempty"`
	// Sources has a digest of each source, as an encoder's manifest gave it.
	Sources []string `json:"sources,omitempty"`
	// Scheduler is who started it, and empty if a user did. Request is the last one that its task has answered.
	Scheduler string `json:"scheduler,omitempty"`
	Request   string `json:"request,omitempty"`

	Started time.Time `json:"started"`
	Saved   time.Time `json:"saved"`
	// Done and Total count objects, and Total is 0 until it is known.
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
	Bytes int64 `json:"bytes"`

	// Running is false once it has ended. Saved is then when it did.
	Running bool `json:"running,omitempty"`
	// Failure may name objects.
	Failure string          `json:"failure,omitempty"`
	Result  json.RawMessage `json:"result,omitempty"`
	// Succeeded is when this run or an earlier one of its task last did.
	Succeeded time.Time `json:"succeeded,omitzero"`
}

// Save stamps the note, and writes it.
func (j *Job) Save(ctx context.Context, p *members.Pool) error {
	// The last copy must be the newest, even if the clock was set back.
	j.Saved = slices.MaxFunc([]time.Time{p.Now().Round(0), j.Saved.Add(time.Nanosecond)}, time.Time.Compare)
	_, err := Put(ctx, p, jobPrefix+j.ID, j)
	return err
}

// Remove leaves the copies that it cannot reach to the next run of the task.
func (j *Job) Remove(ctx context.Context, p *members.Pool) {
	name := jobPrefix + j.ID
	members.Everyone(ctx, joined(ctx, p), members.Any(p.Newest().Quorum()), p.Patience(), func(ctx context.Context, m *members.Member) (struct{}, error) {
		return struct{}{}, m.Bucket().Delete(ctx, m.Root()+name)
	})
}

// ReadJobs returns the running jobs and each task's last, oldest first. One that has fallen silent has failed.
// It costs a listing on a read quorum, and a read for each note.
func ReadJobs(ctx context.Context, p *members.Pool) ([]Job, error) {
	versions, err := readAll[Job](ctx, p, p.Newest(), jobPrefix)
	if err != nil {
		return nil, err
	}
	newest, now := map[string]Job{}, p.Now()
	for _, v := range versions {
		job := v.note
		if v.name != jobPrefix+job.ID || !job.Saved.After(newest[job.ID].Saved) || job.Saved.After(now.Add(maxSkew)) {
			continue
		}
		if job.Running && now.Sub(job.Saved) > jobSilence {
			job.Running, job.Failure = false, "its process was killed or cut off"
		}
		newest[job.ID] = job
	}
	return slices.SortedFunc(maps.Values(newest), func(a, b Job) int { return strings.Compare(a.ID, b.ID) }), nil
}

// RunningJobs is ReadJobs for those that run, whoever started them. Their progress is up to JobBeat old.
func RunningJobs(ctx context.Context, p *members.Pool) ([]Job, error) {
	jobs, err := ReadJobs(ctx, p)
	return fn.Filter(jobs, func(job Job) bool { return job.Running }), err
}
