//go:build simulator

package simulator_test

import (
	"bytes"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/store"
)

const (
	clients          = 4
	clientOperations = 10
	// The clients fight over one generation of keys at a time, and then leave it to age.
	generationRounds = 3
)

// longName makes keys that a directory cannot spell out.
var longName = strings.Repeat("long", 76)

// workload is what clients have done and seen.
type workload struct {
	steps map[string][]step
	// contents are by value, and values by ETag.
	contents [][]byte
	values   map[string]int
	lastTag  int

	hot, all []string
	// contested, if set, is the one key of this round's clients.
	contested string
	// scratch is a bucket that is created and deleted, with at most one object.
	scratch string
	// writing counts the operations on its object that are running.
	writing int
	open    []store.Upload
	source  map[string]sourceObject
}

type sourceObject struct {
	value   int
	written time.Time
}

func (w *world) nextKeys(round int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if round%generationRounds == 0 {
		w.hot, w.scratch = nil, fmt.Sprint("scratch-", round)
		for _, name := range []string{"a", "b", pick(w.random, "dir/c", longName)} {
			w.hot = append(w.hot, fmt.Sprintf("%d/%s", round, name))
		}
		w.all = append(w.all, w.hot...)
	}
	if w.contested = ""; chance(w.random, 25) {
		w.contested = pick(w.random, pick(w.random, w.hot...), pick(w.random, w.all...))
	}
	for range pick(w.random, 0, 0, 1, 1, 3) {
		w.changeSource(pick(w.random, pick(w.random, w.hot...), pick(w.random, w.hot...), pick(w.random, w.all...)))
	}
}

// changeSource needs the lock.
func (w *world) changeSource(key string) {
	insert(&w.source, key, sourceObject{w.newValue(w.someBytes(w.random)), time.Now()})
}

// someBytes are kept in the record, in one stripe, or rarely in two segments.
func (w *world) someBytes(random *rand.Rand) []byte {
	size := 8 + random.IntN(50) + pick(random, 0, 4100)
	if random.IntN(150) == 0 {
		size += w.code.K() * 64 << 10
	}
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], random.Uint64())
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(data) // never fails
	return data
}

// newValue and valueOf need the lock.
func (w *world) newValue(data []byte) int { return w.valueOf(fmt.Sprintf("%x", md5.Sum(data)), data) }

func (w *world) valueOf(etag string, data []byte) int {
	if w.values[etag] == 0 {
		w.contents = append(w.contents, data)
		insert(&w.values, etag, len(w.contents))
	}
	return w.values[etag]
}

// An operation is one call of a client's.
type operation struct {
	*world
	p      *process
	random *rand.Rand
	verb   string
	key    string
	call   time.Duration
}

// verbs has each kind of operation as often as it is chosen.
var verbs = slices.Concat(
	slices.Repeat([]string{"put"}, 7), slices.Repeat([]string{"get"}, 9), slices.Repeat([]string{"delete", "part", "complete", "head bucket"}, 3),
	slices.Repeat([]string{"list", "tag", "delete bucket", "create bucket", "scratch"}, 2), []string{"scratch", "copy", "upload", "abort", "list buckets", "delete many", "list folders"},
	slices.Repeat([]string{"touch", "cors"}, 2),
	conditionalVerbs,
)

func (w *world) client(random *rand.Rand) {
	for range clientOperations {
		time.Sleep(1 + upTo(random, 10*w.latency))
		op := &operation{world: w, random: random, verb: pick(random, verbs...), call: w.now()}
		w.locked(func() {
			if op.key = pick(random, w.hot...); chance(random, 15) {
				op.verb, op.key = pick(random, "get", "delete", "create"), pick(random, w.all...)
			}
			if w.contested != "" {
				op.verb, op.key = pick(random, pick(random, conditionalVerbs...), pick(random, conditionalVerbs...), "swap", pick(random, "get", "tag", "put", "delete")), w.contested
			}
			alive := slices.DeleteFunc(slices.Clone(w.gateways[:]), func(p *process) bool { return p.dead || p.resumed != nil })
			if len(alive) > 0 && w.violation == nil {
				op.p = pick(random, alive...)
			}
		})
		if op.p != nil {
			_ = op.perform() // logged
		}
	}
}

// perform returns an error for 503. Any other that the operation does not expect is a violation.
func (op *operation) perform() error {
	err := map[string]func() error{
		"put": func() error { return op.put(bucket, op.key) }, "get": func() error { return op.get(bucket, op.key) },
		"delete": func() error { return op.delete(bucket, op.key) }, "list": op.list, "tag": op.tag, "copy": op.copy,
		"touch": op.touch, "cors": op.useCORS,
		"create": op.create, "swap": op.swap, "delete if": op.deleteIf,
		"upload": op.upload, "part": op.part, "complete": op.complete, "abort": op.abort,
		"create bucket": op.createBucket, "delete bucket": op.deleteBucket, "head bucket": op.headBucket,
		"list buckets": op.listBuckets, "delete many": op.deleteMany, "list folders": op.listFolders, "scratch": op.useScratch,
	}[op.verb]()
	op.mu.Lock()
	defer op.mu.Unlock()
	op.tally[started]++
	switch {
	case op.p.dead:
	case err == nil:
		op.tally[succeeded]++
	case !errors.Is(err, store.ErrUnavailable):
		op.violate(bucket+"/"+op.key, "%s through %s gave: %v", op.verb, op.p.name, err)
	}
	return err
}

// record adds a step. A gateway that has died has answered nobody.
func (op *operation) record(subject string, e step, err error) {
	op.mu.Lock()
	defer op.mu.Unlock()
	changes := e.kind == writes || e.kind == tags || e.kind == createsBucket || e.kind == deletesBucket
	e.failed, e.call, e.answer = err != nil || op.p.dead, op.call, op.now()
	cutOff := !changes && (op.p.cutOff || op.p.cutOffUntil.After(op.began.Add(op.call)))
	// A process that is cut off may not have heard of a replacement.
	if !changes && e.failed || cutOff && op.everReplaced {
		return
	}
	e.loose = e.loose || cutOff
	what := map[stepKind]string{
		writes: fmt.Sprint("writes ", e.value), tags: fmt.Sprint("tags it ", e.tag), reads: fmt.Sprint("reads ", e.value, " tagged ", e.tag),
		readsValue: fmt.Sprint("sees ", e.value), readsSome: "sees an object", findsBucket: "finds the bucket",
		findsNoBucket: "finds no bucket", createsBucket: "creates the bucket", deletesBucket: "deletes the bucket",
	}[e.kind]
	e.text = fmt.Sprintf("%s through %s, since %s, %s", op.verb, op.p.name, op.call.Round(time.Microsecond), what)
	if e.expected != nil {
		e.text += fmt.Sprint(" in place of ", *e.expected)
	}
	if e.failed {
		e.text += ", and fails"
	}
	op.logf(subject, "%s", e.text)
	insert(&op.steps, subject, append(op.steps[subject], e))
}

// subjectOf is the register of an object. A scratch bucket and its object are one.
func subjectOf(in, key string) string {
	if in != bucket {
		return in
	}
	return in + "/" + key
}

// sawBucket records what an outcome says of a scratch bucket, and returns any other error.
func (op *operation) sawBucket(in string, err error) error {
	switch {
	case in == bucket:
		return err
	case errors.Is(err, store.ErrNoBucket):
		op.record(in, step{kind: findsNoBucket}, nil)
		return nil
	}
	op.record(in, step{kind: findsBucket}, err)
	return err
}

func (op *operation) someValue() (data []byte, value int) {
	data = op.someBytes(op.random)
	op.locked(func() { value = op.newValue(data) })
	return data, value
}

func (op *operation) put(in, key string) error {
	data, value := op.someValue()
	var body io.Reader = bytes.NewReader(data)
	if len(data) > 64<<10 {
		body = &pausing{op.world, data}
	}
	_, err := op.p.Put(op.ctx, in, key, body, int64(len(data)), store.PutOptions{})
	if !errors.Is(err, store.ErrNoBucket) {
		op.record(subjectOf(in, key), step{kind: writes, value: value}, err)
	}
	return op.sawBucket(in, err)
}

func (op *operation) delete(in, key string) error {
	err := op.p.Delete(op.ctx, in, key)
	op.record(subjectOf(in, key), step{kind: writes}, err)
	return op.sawBucket(in, err)
}

func (op *operation) deleteMany() error {
	var keys []string
	op.locked(func() { keys = []string{op.key, pick(op.random, op.hot...), pick(op.random, op.all...)} })
	remove, err := op.p.Deleter(op.ctx, bucket, keys)
	for i := 0; i < len(keys) && err == nil; i++ {
		err = remove(op.ctx, keys[i])
		op.record(subjectOf(bucket, keys[i]), step{kind: writes}, err)
	}
	return err
}

// listFolders sees every key of a generation absent if it does not show its folder.
func (op *operation) listFolders() error {
	var all []string
	op.locked(func() { all = op.all })
	page, err := op.p.List(op.ctx, bucket, store.ListOptions{Delimiter: "/", Limit: pick(op.random, 7, 1000)})
	for _, key := range all {
		if folder := key[:strings.Index(key, "/")+1]; err == nil && !slices.Contains(page.Prefixes, folder) && (page.Next == "" || folder < page.Next) {
			op.record(subjectOf(bucket, key), step{kind: readsValue, loose: true}, nil)
		}
	}
	return err
}

func (op *operation) identify(etag string) (value int, data []byte, err error) {
	op.mu.Lock()
	defer op.mu.Unlock()
	if value = op.values[etag]; value == 0 {
		return 0, nil, fmt.Errorf("nobody wrote the ETag %s", etag)
	}
	return value, op.contents[value-1], nil
}

// head returns nil if there is no such object.
func (op *operation) head(in, key string) (_ *store.Object, want []byte, err error) {
	o, err := op.p.GetAhead(op.ctx, in, key, func(likely store.ObjectInfo) (int64, int64) { return 0, likely.Size })
	if errors.Is(err, store.ErrNoKey) {
		op.record(subjectOf(in, key), step{kind: reads}, nil)
		return nil, nil, op.sawBucket(in, nil)
	} else if err != nil {
		return nil, nil, op.sawBucket(in, err)
	}
	e := step{kind: reads}
	e.tag, _ = strconv.Atoi(o.Tags["tag"])
	e.value, want, err = op.identify(o.ETag)
	op.record(subjectOf(in, key), e, err)
	op.sawMetadata(o, e.value)
	op.locked(func() { op.tally[packedRead] += fn.Indicator(o.Packed) })
	return o, want, op.sawBucket(in, err)
}

func (op *operation) get(in, key string) error {
	o, want, err := op.head(in, key)
	if o == nil || err != nil {
		return err
	}
	from := pick(op.random, 0, 0, op.random.IntN(len(want)))
	body, err := o.Open(op.ctx, int64(from), o.Size-int64(from))
	if err != nil {
		return err
	}
	got, err := io.ReadAll(body)
	if !bytes.HasPrefix(want[from:], got) || err == nil && len(got) != len(want)-from {
		return errors.New("other bytes than were written")
	}
	return errors.Join(err, body.Close())
}

// copy streams one object into another, after a few bytes that make it a value of its own.
func (op *operation) copy() error {
	var from string
	op.locked(func() { from = pick(op.random, op.all...) })
	o, want, err := op.head(bucket, from)
	if o == nil || err != nil {
		return err
	}
	body, err := o.Open(op.ctx, 0, o.Size)
	if err != nil {
		return err
	}
	e, mark := step{kind: writes}, binary.BigEndian.AppendUint64(nil, op.random.Uint64())
	op.locked(func() { e.value = op.newValue(slices.Concat(mark, want)) })
	_, err = op.p.Put(op.ctx, bucket, op.key, io.MultiReader(bytes.NewReader(mark), body), o.Size+8, store.PutOptions{})
	op.record(subjectOf(bucket, op.key), e, err)
	return errors.Join(err, body.Close())
}

func (op *operation) tag() error {
	e := step{kind: tags}
	op.locked(func() { op.lastTag++; e.tag = op.lastTag })
	err := op.p.SetTags(op.ctx, bucket, op.key, map[string]string{"tag": strconv.Itoa(e.tag)})
	if errors.Is(err, store.ErrNoKey) {
		e, err = step{kind: reads}, nil
	}
	op.record(subjectOf(bucket, op.key), e, err)
	return err
}

// list is a read of every key of a generation.
func (op *operation) list() error {
	generation, _, _ := strings.Cut(op.key, "/")
	listed := map[string]int{}
	for options := (store.ListOptions{Prefix: generation + "/", Limit: 1 + op.random.IntN(4)}); ; {
		page, err := op.p.List(op.ctx, bucket, options)
		if err != nil {
			return err
		}
		for _, o := range page.Objects {
			if listed[o.Key], _, err = op.identify(o.ETag); err != nil {
				return err
			}
		}
		if options.After = page.Next; page.Next == "" {
			break
		}
	}
	for _, name := range []string{"a", "b", "dir/c", longName} {
		key := generation + "/" + name
		op.record(subjectOf(bucket, key), step{kind: readsValue, value: listed[key], loose: true}, nil)
		delete(listed, key)
	}
	if len(listed) > 0 {
		return fmt.Errorf("nobody wrote the keys of %v", listed)
	}
	return nil
}

func (w *world) readEverything(p *process) error {
	for _, key := range w.all {
		op := &operation{world: w, p: p, random: w.random, verb: "get", key: key, call: w.now()}
		if err := op.perform(); err != nil {
			return fmt.Errorf("%q cannot be read: %w", key, err)
		}
	}
	return nil
}
