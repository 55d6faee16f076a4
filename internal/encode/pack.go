package encode

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/internal/catalogue"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/store"
)

// errHeld is an object that has been read, and waits in memory for its pack.
var errHeld = errors.New("the object is on its way into a pack")

// A packer copies small objects. It downloads a pack's worth while the one before is
// written, and publishes many packs at once. What cannot be packed it copies loose.
type packer struct {
	*copier
	ctx   context.Context
	tasks chan<- func() error

	// listed are to be downloaded, and have so many bytes. packing is set once some have been.
	listed  []member.Entry
	bytes   int64
	packing bool

	downloaded chan []held
	written    chan struct{}
}

type held struct {
	listed member.Entry
	*catalogue.Copy
}

func (c *copier) newPacker(ctx context.Context, tasks chan<- func() error) *packer {
	p := &packer{copier: c, ctx: ctx, tasks: tasks, downloaded: make(chan []held), written: make(chan struct{})}
	go p.write()
	return p
}

func (p *packer) loose(entry member.Entry) {
	if p.ctx.Err() == nil {
		p.tasks <- func() error { return p.copyLoose(p.ctx, entry) }
	}
}

func (p *packer) add(entry member.Entry) {
	if p.listed, p.bytes = append(p.listed, entry), p.bytes+entry.Size; p.store.Catalogue.Fills(len(p.listed), p.bytes) {
		p.download()
	}
}

// finish returns once every object has been published or queued.
func (p *packer) finish() {
	if p.packing || len(p.listed) >= p.store.Registers.Pool.Options.PackRun {
		p.download()
	}
	for _, entry := range p.listed {
		p.loose(entry)
	}
	close(p.downloaded)
	<-p.written
}

func (p *packer) download() {
	all := make([]held, len(p.listed))
	var running sync.WaitGroup
	for i := 0; i < len(all) && p.ctx.Err() == nil; i++ {
		all[i].listed = p.listed[i]
		running.Add(1)
		p.tasks <- func() error {
			defer running.Done()
			return p.handle(p.ctx, all[i].listed, p.into(&all[i]))
		}
	}
	running.Wait()
	p.listed, p.bytes, p.packing = nil, 0, true
	p.downloaded <- fn.Filter(all, func(h held) bool { return h.Copy != nil })
}

func (p *packer) into(h *held) sink {
	return func(key string, body io.Reader, size int64, options store.PutOptions) (err error) {
		// It has changed since it was listed, perhaps to any size.
		if size != h.listed.Size {
			_, err = p.store.Put(p.ctx, p.source.TargetBucket, key, body, size, options)
			return err
		}
		h.Copy, err = p.store.Hold(p.source.TargetBucket, key, body, size, options)
		return cmp.Or(err, errHeld)
	}
}

// write is the goroutine that stores packs, and publishes them when they are many or have waited long.
func (p *packer) write() {
	defer close(p.written)
	var batch []held
	var began quorum.Instant
	var due <-chan time.Time
	for open, weight := true, 0; open; {
		var pack []held
		select {
		case pack, open = <-p.downloaded:
		case <-due:
			weight = catalogue.BatchWeight
		}
		if len(batch) == 0 {
			began = p.store.Registers.Pool.Instant()
		}
		if len(pack) > 0 && p.succeeds(pack, func() error {
			return p.store.Catalogue.WritePack(p.ctx, fn.Map(pack, func(h held) *catalogue.Item { return &h.Item }))
		}) {
			for _, h := range pack {
				batch, weight = append(batch, h), weight+h.Weight()
			}
		}
		if len(batch) > 0 && (!open || weight >= catalogue.BatchWeight) {
			p.publish(began, batch)
			batch, weight, due = nil, 0, nil
		} else if len(batch) > 0 && due == nil {
			due = time.After(p.store.Catalogue.Patience())
		}
	}
}

func (p *packer) publish(began quorum.Instant, batch []held) {
	copies := fn.Map(batch, func(h held) *catalogue.Copy { return h.Copy })
	if !p.succeeds(batch, func() error { return p.store.PutPacked(p.ctx, p.source.TargetBucket, began, copies) }) {
		return
	}
	for _, h := range batch {
		if errors.Is(h.Outcome, store.ErrLoose) {
			p.loose(h.listed)
		} else {
			p.record(h.listed.Name, h.Size, h.Outcome)
		}
	}
}

// succeeds copies the objects one by one if a step fails, which either works or shows what is wrong.
func (p *packer) succeeds(objects []held, step func() error) bool {
	err := p.retry(p.ctx, step)
	if err == nil || p.ctx.Err() != nil {
		return err == nil
	}
	p.Logger.Warn("small objects could not be packed, and are copied one by one", "objects", len(objects), "error", err)
	for _, h := range objects {
		p.loose(h.listed)
	}
	return false
}
