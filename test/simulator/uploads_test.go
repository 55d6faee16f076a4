//go:build simulator

package simulator_test

import (
	"bytes"
	"crypto/md5"
	"errors"
	"fmt"
	"time"

	"github.com/lrcpool/lrcpool/internal/store"
)

// An upload is a register too, whose value is 1 while it is open.
func (op *operation) upload() error {
	u, err := op.p.CreateUpload(op.ctx, bucket, op.key, store.Attributes{})
	if err != nil {
		return err
	}
	op.record(u.ID, step{kind: writes, value: 1}, nil)
	op.locked(func() {
		abandoned := step{kind: writes, failed: true, call: op.call + 7*day - time.Hour, text: "scrub may abort it"}
		op.steps[u.ID] = append(op.steps[u.ID], abandoned)
		op.open = append(op.open[max(0, len(op.open)-3):], u)
	})
	return nil
}

// onUpload runs work on a recent upload, and records whether that was open.
func (op *operation) onUpload(work func(store.Upload) error) error {
	var u store.Upload
	op.locked(func() {
		if len(op.open) > 0 {
			u = op.open[max(op.random.IntN(len(op.open)), op.random.IntN(len(op.open)))]
		}
	})
	if u.ID == "" {
		return op.upload()
	}
	err := work(u)
	if !errors.Is(err, store.ErrNoUpload) {
		return err
	}
	op.record(u.ID, step{kind: reads}, nil)
	return op.upload()
}

func (op *operation) part() error {
	return op.onUpload(func(u store.Upload) error {
		data, value := op.someValue()
		number := 1 + op.random.IntN(2)
		_, err := op.p.PutPart(op.ctx, bucket, u.Key, u.ID, number, bytes.NewReader(data), int64(len(data)), store.PutOptions{})
		op.record(fmt.Sprint(u.ID, " part ", number), step{kind: writes, value: value}, err)
		op.record(u.ID, step{kind: reads, value: 1}, err)
		return err
	})
}

func (op *operation) abort() error {
	return op.onUpload(func(u store.Upload) error {
		err := op.p.AbortUpload(op.ctx, bucket, u.Key, u.ID)
		if !errors.Is(err, store.ErrNoUpload) {
			op.record(u.ID, step{kind: writes}, err)
		}
		return err
	})
}

func (op *operation) complete() error {
	return op.onUpload(func(u store.Upload) error {
		e, mine := step{kind: writes}, fmt.Sprint(op.call)
		var used []store.Part
		var c condition
		if op.conditional() && chance(op.random, 30) {
			seen, err := op.see(u.Key)
			if err != nil {
				return err
			}
			c = op.expecting(seen, &e)
		}
		o, err := op.p.CompleteUpload(op.ctx, bucket, u.Key, u.ID, pick(op.random, []int{1}, []int{2}, []int{1, 2}), c.holds,
			func(_ store.Upload, parts []store.Part, attributes *store.Attributes) error {
				var whole, sums []byte
				for _, part := range parts {
					_, data, err := op.identify(part.ETag)
					if err != nil {
						return err
					}
					sum := md5.Sum(data)
					whole, sums = append(whole, data...), append(sums, sum[:]...)
				}
				op.locked(func() { e.value = op.valueOf(fmt.Sprintf("%x-%d", md5.Sum(sums), len(parts)), whole) })
				used, attributes.Metadata = parts, map[string]string{"completion": mine}
				return nil
			})
		if _, missing := errors.AsType[*store.MissingPartError](err); missing || err == nil && o.Metadata["completion"] != mine {
			return nil // nothing was written
		}
		if c.refused(u.Key, err) {
			return nil
		}
		if e.value != absent && !errors.Is(err, store.ErrNoUpload) {
			op.record(subjectOf(bucket, u.Key), e, err)
			op.record(u.ID, step{kind: writes}, err)
		}
		for _, part := range used {
			value, _, _ := op.identify(part.ETag)
			op.record(fmt.Sprint(u.ID, " part ", part.Number), step{kind: readsValue, value: value, loose: true}, err)
		}
		return err
	})
}
