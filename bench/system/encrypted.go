package main

import (
	"errors"
	"slices"
	"syscall"

	"github.com/lrcpool/lrcpool/internal/pool"
)

// cipherResults are one pool's samples from one round.
type cipherResults struct{ put, get, repair, stored sample }

// measureEncryption has a plain and an encrypted pool take turns on the same servers.
func measureEncryption(r *rig) ([]row, error) {
	objects := newObjects("large", r.scaled(2*largeCount), largeSize)
	release, err := r.holdFreeMemory()
	if err != nil {
		return nil, err
	}
	defer release()
	var get, repair, stored [2]series
	turn := func(i int, encryption *pool.Encryption) func() (sample, error) {
		return func() (sample, error) {
			r.config.Encryption = encryption
			s, err := r.cipherTurn(objects)
			get[i], repair[i], stored[i] = append(get[i], s.get), append(repair[i], s.repair), append(stored[i], s.stored)
			return s.put, errors.Join(err, r.erase())
		}
	}
	put, err := race(r.rounds, turn(0, nil), turn(1, &pool.Encryption{Key: pool.NewKey()}))
	if err != nil {
		return nil, err
	}
	return []row{
		compared("encrypted: PUT, 32 MiB", put[1], "MB/s", "plain", put[0]).atLeast(0.9),
		compared("encrypted: GET, 32 MiB", get[1], "MB/s", "plain", get[0]).atLeast(0.9),
		compared("encrypted: repair of one member", repair[1], "MB/s", "plain", repair[0]).atLeast(0.9),
		figure("encrypted: stored beyond plain", 100*(stored[1].median()/stored[0].median()-1), "%").atMost(0.1),
	}, nil
}

func (r *rig) cipherTurn(objects []object) (s cipherResults, err error) {
	passes := slices.Repeat(objects, getPasses/2)
	_, err = r.withGateway(r.config, func(b bucket) (err error) {
		if err := errors.Join(each(putter{r, objects}.warmUp(), clients, b.put), r.settle()); err != nil {
			return err
		}
		if s.put, err = r.timed(megabytes(objects), func() error { return errors.Join(each(objects, clients, b.put), r.settle()) }); err != nil {
			return err
		}
		syscall.Sync()
		s.get, err = r.timed(megabytes(passes), func() error { return each(passes, clients, b.get) })
		return err
	})
	if err != nil {
		return s, err
	}
	err = r.refill(func(shardBytes int64) (err error) {
		s.repair, err = r.timed(float64(shardBytes)/1e6, func() error { return r.repairHere(r.config, false) })
		s.repair.cpu.Client, s.repair.cpu.Front = 0, s.repair.cpu.Client
		return err
	})
	_, bytes, storedErr := r.stored()
	s.stored.value = bytes
	return s, errors.Join(err, storedErr)
}
