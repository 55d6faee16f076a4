package controllers

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

// progressClient has no proxy, as pods are reached directly.
var progressClient = &http.Client{
	Timeout:       2 * time.Second,
	Transport:     &http.Transport{DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// worker is one index of a running Job. Its address is empty unless its pod runs.
type worker struct {
	workerID

	address string
}

type workerID struct{ job, index string }

// progressPoller remembers each worker's last answer, so that a Job's progress
// does not fall when one of them ends or is slow to answer.
type progressPoller struct {
	// Only poll uses last.
	last map[workerID]v1alpha1.TaskProgress

	mu      sync.Mutex
	workers []worker
	byJob   map[string]v1alpha1.TaskProgress
}

// follow says which workers to ask after each probe.
func (p *progressPoller) follow(workers []worker) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.workers = workers
}

func (p *progressPoller) of(job string) (_ v1alpha1.TaskProgress, known bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	progress, known := p.byJob[job]
	return progress, known
}

func (p *progressPoller) poll(ctx context.Context) {
	p.mu.Lock()
	workers := p.workers
	p.mu.Unlock()
	answers := make([]*v1alpha1.TaskProgress, len(workers))
	var asking sync.WaitGroup
	for i, w := range workers {
		if w.address != "" {
			asking.Go(func() { answers[i] = askProgress(ctx, w.address) })
		}
	}
	asking.Wait()

	known := map[workerID]v1alpha1.TaskProgress{}
	for i, w := range workers {
		if answers[i] != nil {
			known[w.workerID] = *answers[i]
		} else if last, ok := p.last[w.workerID]; ok {
			known[w.workerID] = last
		}
	}
	p.last = known

	byJob := map[string]v1alpha1.TaskProgress{}
	for id, progress := range known {
		sum := byJob[id.job]
		byJob[id.job] = v1alpha1.TaskProgress{Done: sum.Done + progress.Done, Total: sum.Total + progress.Total, Bytes: sum.Bytes + progress.Bytes}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.byJob = byJob
}

// askProgress returns nil on any failure: nothing depends on progress.
func askProgress(ctx context.Context, address string) *v1alpha1.TaskProgress {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/progress", http.NoBody)
	if err != nil {
		return nil
	}
	response, err := progressClient.Do(request)
	if err != nil {
		return nil
	}
	defer func() { _ = response.Body.Close() }()
	var progress v1alpha1.TaskProgress
	if response.StatusCode != http.StatusOK || json.NewDecoder(io.LimitReader(response.Body, 4096)).Decode(&progress) != nil {
		return nil
	}
	return &progress
}
