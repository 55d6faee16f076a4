package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
)

const (
	largeSize = 32 << 20
	// Three copies of this many and of the warm-up are 1,968 MiB. Linux starts to write
	// to the disk once a tenth of its available memory is dirty, which must not be timed.
	largeCount = 20
	warmSize   = 4 << 20
	// getPasses makes a turn of GETs about as long as one of PUTs.
	getPasses = 4
)

// A putter takes turns at storing the same objects in different ways. Every
// turn starts with nothing stored, and ends by reading everything back.
type putter struct {
	*rig
	objects []object
}

func (p putter) warmUp() []object {
	return newObjects("warm", clients, min(p.objects[0].size, warmSize))
}

// throughGateway stops the clock when the last member has the last object.
func (p putter) throughGateway(amount float64) (s sample, err error) {
	_, err = p.withGateway(p.config, func(b bucket) (err error) {
		if err := errors.Join(each(p.warmUp(), clients, b.put), p.settle()); err != nil {
			return err
		}
		s, err = p.timed(amount, func() error { return errors.Join(each(p.objects, clients, b.put), p.settle()) })
		return err
	})
	return s, errors.Join(err, p.verify(p.objects), p.erase())
}

// byEncode times the whole process, from its start to its exit.
func (p putter) byEncode() (sample, error) {
	if err := p.fill(p.warmUp()); err != nil {
		return sample{}, err
	}
	s, err := p.timed(megabytes(p.objects), func() error {
		_, err := p.job("copied", len(p.objects), "encode", "--concurrency", strconv.Itoa(clients))
		return errors.Join(err, p.settle())
	})
	return s, errors.Join(err, p.verify(p.objects), p.erase())
}

// asCopies sends each object from memory to the three servers at once.
func (p putter) asCopies(amount float64) (sample, error) {
	return p.copying(amount, func(o object) (func(bucket) error, error) {
		return func(b bucket) error { return b.put(o) }, nil
	})
}

// copying stores three plain copies. fetch gets an object, and returns what sends it to one server.
func (p putter) copying(amount float64, fetch func(object) (func(bucket) error, error)) (s sample, err error) {
	const name = "copies"
	var copies []bucket
	for _, site := range p.sites {
		b, connectErr := p.connect(site.backend, name)
		if connectErr != nil {
			return s, connectErr
		}
		if err := b.Create(p.ctx); err != nil {
			return s, err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(filepath.Join(site.dir, name))) }()
		copies = append(copies, b)
	}
	onAll := func(objects []object, do func(bucket, object) error) error {
		return each(objects, clients, func(o object) error {
			return inParallel(len(copies), len(copies), func(i int) error { return do(copies[i], o) })
		})
	}
	if err := onAll(p.warmUp(), bucket.put); err != nil {
		return s, err
	}
	s, err = p.timed(amount, func() error {
		return each(p.objects, clients, func(o object) error {
			send, err := fetch(o)
			if err != nil {
				return err
			}
			return inParallel(len(copies), len(copies), func(i int) error { return send(copies[i]) })
		})
	})
	return s, errors.Join(err, onAll(p.objects, bucket.get))
}

// fillPlain stores objects on one server, and lets the disk come to rest.
func (r *rig) fillPlain(objects []object) error {
	plain, err := r.plain()
	if err != nil {
		return err
	}
	defer syscall.Sync()
	return each(objects, clients, plain.put)
}

func measurePut(r *rig) ([]row, error) {
	p := putter{r, newObjects("large", r.scaled(largeCount), largeSize)}
	if err := r.fillPlain(p.objects); err != nil {
		return nil, err
	}
	release, err := r.holdFreeMemory()
	if err != nil {
		return nil, err
	}
	defer release()
	results, err := race(r.rounds,
		func() (sample, error) { return p.throughGateway(megabytes(p.objects)) },
		p.byEncode,
		func() (sample, error) { return p.asCopies(megabytes(p.objects)) })
	if err != nil {
		return nil, err
	}
	return []row{
		compared("PUT, 32 MiB", results[0], "MB/s", "three copies", results[2]).atLeast(1),
		compared("encode, 32 MiB", results[1], "MB/s", "three copies", results[2]).atLeast(1),
	}, nil
}

func measureGet(r *rig) ([]row, error) {
	objects := newObjects("large", r.scaled(largeCount), largeSize)
	if err := errors.Join(r.fill(objects), r.fillPlain(objects)); err != nil {
		return nil, err
	}
	proxy, err := r.proxy()
	if err != nil {
		return nil, err
	}
	passes := slices.Repeat(objects, getPasses)
	// The clock runs from the moment that the site dies.
	read := func(b bucket, during func(func() error) error) (s sample, err error) {
		if err := each(objects[:clients], clients, b.get); err != nil {
			return s, err
		}
		err = during(func() (err error) {
			s, err = r.timed(megabytes(passes), func() error { return each(passes, clients, b.get) })
			return err
		})
		return s, err
	}
	healthy := func(work func() error) error { return work() }
	fromPool := func(during func(func() error) error) (s sample, err error) {
		_, err = r.withGateway(r.config, func(b bucket) (err error) {
			s, err = read(b, during)
			return err
		})
		return s, err
	}
	results, err := race(r.rounds,
		func() (sample, error) { return read(proxy, healthy) },
		func() (sample, error) { return fromPool(healthy) },
		func() (sample, error) { return fromPool(r.withSiteDown) })
	if err != nil {
		return nil, err
	}
	return []row{
		compared("GET, 32 MiB", results[1], "MB/s", "proxy", results[0]).atLeast(0.9),
		compared("GET, 32 MiB, a site down", results[2], "MB/s", "healthy", results[1]).atLeast(0.8),
	}, nil
}
