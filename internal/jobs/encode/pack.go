package encode

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"

	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// errHeld is an object that has been read, and waits in memory for its pack.
var errHeld = errors.New("the object is on its way into a pack")

// A packer copies small objects. It downloads a pack's worth while the one before is written and committed.
type packer struct {
	*copier
	ctx   context.Context
	tasks chan<- func() error

	// listed are to be downloaded, and have so many bytes.
	listed []wanted
	bytes  int64

	downloaded chan []held
	written    chan struct{}
}

type held struct {
	listed wanted
	object *store.Held
}

func (c *copier) newPacker(ctx context.Context, tasks chan<- func() error) *packer {
	p := &packer{copier: c, ctx: ctx, tasks: tasks, downloaded: make(chan []held), written: make(chan struct{})}
	go func() {
		defer close(p.written)
		for pack := range p.downloaded {
			p.write(pack)
		}
	}()
	return p
}

func (p *packer) add(entry wanted) {
	if entry.Size > store.MaxPacked {
		p.alone(entry)
		return
	}
	p.listed = append(p.listed, entry)
	p.bytes += entry.Size
	if p.store.Fills(len(p.listed), p.bytes) {
		p.download()
	}
}

func (p *packer) alone(entry wanted) {
	if p.ctx.Err() == nil {
		p.tasks <- func() error { return p.copyAlone(p.ctx, entry) }
	}
}

// finish returns once every object has been committed or queued.
func (p *packer) finish() {
	p.download()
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
	p.listed, p.bytes = nil, 0
	if pack := fn.Filter(all, func(h held) bool { return h.object != nil }); len(pack) > 0 {
		p.downloaded <- pack
	}
}

func (p *packer) into(h *held) sink {
	return func(key string, body io.Reader, size int64, options store.PutOptions) (err error) {
		// It has changed since it was listed, perhaps to any size.
		if size != h.listed.Size {
			_, err = p.store.Put(p.ctx, p.source.TargetBucket, key, body, size, options)
			return err
		}
		h.object, err = p.store.Hold(p.source.TargetBucket, key, body, size, options)
		return cmp.Or(err, errHeld)
	}
}

// write copies one by one the objects that the pool has failed at, which either works or shows what is wrong.
func (p *packer) write(pack []held) {
	var outcomes []error
	err := p.retry(p.ctx, func() (err error) {
		outcomes, err = p.store.PutAll(p.ctx, p.source.TargetBucket, fn.Map(pack, func(h held) *store.Held { return h.object }))
		return err
	})
	if p.ctx.Err() != nil {
		return
	}
	if err != nil {
		p.Logger.Warn("small objects could not be packed, and are copied one by one", "objects", len(pack), "error", err)
	}
	for i, h := range pack {
		if err != nil || errors.Is(outcomes[i], store.ErrUnavailable) || errors.Is(outcomes[i], store.ErrConflict) {
			p.alone(h.listed)
		} else {
			p.record(h.listed.Name, h.listed.Size, outcomes[i])
		}
	}
}
