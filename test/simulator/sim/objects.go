//go:build simulator

package sim

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"
)

func (op *operation) put(bucket, key string) error {
	return op.putBytes(bucket, key, op.someBytes(op.random), op.pause)
}

// putTogether has several clients write through one gateway at once, so that they may share a pack.
func (op *operation) putTogether() error {
	var running []<-chan struct{}
	op.Locked(func() {
		for range 4 {
			other := &operation{World: op.World, p: op.p, verb: Pick(op.random, "put shards", "put shards", "create", "swap"), key: Pick(op.random, op.hot...)}
			running = append(running, op.Spawn(func(random *rand.Rand) {
				other.random, other.call = random, other.now()
				_ = other.perform() // logged
			}))
		}
	})
	Await(running...)
	return nil
}

func (op *operation) pause() {
	op.Locked(func() { op.Tally[clientPaused]++ })
	time.Sleep(45 * time.Second)
}

// putBytes calls pause before the last byte of a large body.
func (op *operation) putBytes(bucket, key string, data []byte, pause func()) error {
	value := op.valueFor(subjectOf(bucket, key), data)
	var body io.Reader = bytes.NewReader(data)
	if len(data) > 64<<10 {
		body = &pausing{data, pause}
	}
	err := op.p.Put(op.Ctx, bucket, key, body, int64(len(data)), nil)
	if !errors.Is(err, ErrNoBucket) {
		op.record(subjectOf(bucket, key), step{kind: writes, value: value}, err)
	}
	return op.sawBucket(bucket, err)
}

// pausing is a client's body that stops for a while before its last byte.
type pausing struct {
	data  []byte
	pause func()
}

func (b *pausing) Read(p []byte) (int, error) {
	if len(b.data) == 0 {
		return 0, io.EOF
	}
	if len(b.data) == 1 {
		b.pause()
	}
	n := copy(p, b.data[:max(1, len(b.data)-1)])
	b.data = b.data[n:]
	return n, nil
}

func (op *operation) delete(bucket, key string) error {
	err := op.p.Delete(op.Ctx, bucket, key, nil)
	if !errors.Is(err, ErrNoBucket) || op.Allowances.RevivedBuckets {
		op.record(subjectOf(bucket, key), step{kind: writes}, err)
	}
	return op.sawBucket(bucket, err)
}

func (op *operation) deleteMany() error {
	var keys []string
	op.Locked(func() { keys = []string{op.key, Pick(op.random, op.hot...), Pick(op.random, op.all...)} })
	outcomes, err := op.p.DeleteMany(op.Ctx, Bucket, keys)
	for i, outcome := range outcomes {
		op.record(subjectOf(Bucket, keys[i]), step{kind: writes}, outcome)
	}
	return cmp.Or(err, cmp.Or(outcomes...))
}

// head returns an object and the bytes that it should have, or nil if there is none.
func (op *operation) head(bucket, key string) (*Object, []byte, error) {
	o, err := op.p.Get(op.Ctx, bucket, key)
	if errors.Is(err, ErrNoKey) {
		op.record(subjectOf(bucket, key), step{kind: reads}, nil)
		return nil, nil, op.sawBucket(bucket, nil)
	}
	if err != nil {
		return nil, nil, op.sawBucket(bucket, err)
	}
	value, want, err := op.identify(o.ETag)
	if err != nil {
		return nil, nil, err
	}
	if value == absent || o.Size != int64(len(want)) {
		return nil, nil, fmt.Errorf("the object has the ETag %q and %d bytes", o.ETag, o.Size)
	}
	tag, _ := strconv.Atoi(o.Tags["tag"]) // none is zero
	op.record(subjectOf(bucket, key), step{kind: reads, value: value, tag: tag}, nil)
	op.sawMetadata(key, o, value)
	return o, want, op.sawBucket(bucket, nil)
}

func (op *operation) get(bucket, key string) error {
	o, want, err := op.head(bucket, key)
	if o == nil {
		return err
	}
	from := Pick(op.random, 0, 0, op.random.IntN(len(want)))
	want = want[from:]
	body, err := o.Open(op.Ctx, int64(from), int64(len(want)))
	if err != nil {
		return err
	}
	got, err := io.ReadAll(body)
	if !bytes.HasPrefix(want, got) || err == nil && len(got) != len(want) {
		return errors.New("other bytes than were written")
	}
	return errors.Join(err, body.Close())
}

// copy streams one object into another, after a few bytes that make it a value of its own.
func (op *operation) copy() error {
	var from string
	op.Locked(func() { from = Pick(op.random, op.all...) })
	o, want, err := op.head(Bucket, from)
	if o == nil {
		return err
	}
	body, err := o.Open(op.Ctx, 0, o.Size)
	if err != nil {
		return err
	}
	mark := binary.BigEndian.AppendUint64(nil, op.random.Uint64())
	whole := slices.Concat(mark, want)
	e := step{kind: writes}
	op.Locked(func() { e.value = op.valueOf(etagOf(whole), whole) })
	err = op.p.Put(op.Ctx, Bucket, op.key, io.MultiReader(bytes.NewReader(mark), body), int64(len(whole)), nil)
	op.record(subjectOf(Bucket, op.key), e, err)
	return errors.Join(err, body.Close())
}

// share copies an object without moving its bytes. As in S3, that is a read and then a write.
func (op *operation) share() error {
	var from string
	op.Locked(func() { from = Pick(op.random, Pick(op.random, op.hot...), Pick(op.random, op.all...)) })
	if from == op.key {
		return op.touch()
	}
	var value int
	var unknown error
	err := op.p.Instance.(Sharer).Share(op.Ctx, Bucket, from, op.key, func(etag string) {
		value, _, unknown = op.identify(etag)
		op.Locked(func() {
			insert(&op.repeatable, value, true)
			// An attempt may be in an entry that is discarded, where a salvage can find it.
			if value != absent {
				op.offer(subjectOf(Bucket, op.key), value)
			}
		})
	})
	if errors.Is(err, ErrNoKey) {
		op.record(subjectOf(Bucket, from), step{kind: reads}, nil)
		return nil
	}
	if value != absent {
		op.record(subjectOf(Bucket, from), step{kind: readsValue, value: value}, err)
		op.record(subjectOf(Bucket, op.key), step{kind: writes, value: value}, err)
	}
	return cmp.Or(unknown, err)
}
