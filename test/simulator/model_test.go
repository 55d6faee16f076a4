//go:build simulator

package simulator_test

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// absent is the value of a key that has no object. Other values number the writes.
const absent = 0

// A step is one atomic thing that an operation did to a register, or saw of it.
// A register is an object, an upload, a part, or a bucket with one object.
type step struct {
	kind       stepKind
	value, tag int
	// expected is, for a conditional write, the value that it must replace.
	expected *int
	// failed is set for a write with no acknowledgement. It may take effect at any later time, or never.
	failed bool
	// loose reads, which are listings and those below a write quorum, may show a write without making it take effect.
	loose bool
	// since is, for a copy by the encoder, when its source was written.
	since        time.Duration
	call, answer time.Duration
	text         string
}

type stepKind int

const (
	writes stepKind = iota
	copiesIn
	tags
	reads
	readsValue // without its tag
	readsSome
	findsBucket
	findsNoBucket
	createsBucket
	deletesBucket
	// A failed write that leaves no value of its own gives a credit, which a read that needs it uses up.
	mayDelete
	mayDeleteExpected
	mayWriteUnseen
	mayCreateBucket
	mayDeleteBucket
	// ends follows every answer. The failed writes that never took effect come after it.
	ends
)

type state struct {
	value, tag int
	// written is when a client began the acknowledged write of the value, or zero.
	written                                         time.Duration
	bucket                                          bool
	deletes, creations, bucketDeletes, unseenWrites int
	// doomed has a bit for each value that a failed conditional delete expects.
	doomed uint64
	ended  bool
}

// unseen is the value of a failed write that no read has shown.
const unseen = -1

func bitOf(value int) uint64 { return 1 << (uint(value) % 64) }

func spend(credit *int) bool {
	*credit--
	return *credit >= 0
}

func (s *state) isAbsent() bool {
	legal := s.value == absent || s.doomed&bitOf(s.value) != 0 || spend(&s.deletes)
	s.value, s.tag, s.written = absent, 0, 0
	return legal
}

func (s state) after(e step) (legal bool, next state) {
	if s.ended {
		return true, s
	}
	legal = true
	switch e.kind {
	case copiesIn:
		// The encoder replaces a client's object only with a newer one, but a failed write may have come between.
		legal = s.written < e.since || s.unseenWrites > 0 && spend(&s.unseenWrites) || s.isAbsent()
		s.value, s.tag, s.written = e.value, 0, 0
	case writes:
		legal = e.expected == nil || *e.expected == s.value || *e.expected == absent && s.isAbsent()
		s.value, s.tag, s.written, s.bucket = e.value, 0, 0, s.bucket || e.value != absent
		if !e.failed && e.value != absent {
			s.written = e.call
		}
	case tags:
		if s.tag = e.tag; s.value == absent {
			legal, s.value = spend(&s.unseenWrites), unseen
		}
	case reads, readsValue:
		if e.value == absent {
			legal = s.isAbsent()
		} else {
			legal = s.value == e.value && (e.kind == readsValue || s.tag == e.tag)
		}
	case readsSome:
		legal = s.value != absent
	case findsBucket:
		legal, s.bucket = s.bucket || spend(&s.creations), true
	case findsNoBucket:
		legal, s.bucket = !s.bucket || s.isAbsent() && spend(&s.bucketDeletes), false
	case createsBucket:
		s.bucket = true
	case deletesBucket:
		// A write that overlaps the deletion keeps the bucket.
		s.bucket = s.value != absent
		if s.bucket && s.deletes > 0 {
			s.bucketDeletes++
		}
	case mayDelete:
		s.deletes++
	case mayDeleteExpected:
		s.doomed |= bitOf(*e.expected)
	case mayWriteUnseen:
		s.unseenWrites++
	case ends:
		s.ended = true
	case mayCreateBucket:
		s.creations++
	case mayDeleteBucket:
		s.bucketDeletes++
	}
	return legal, s
}

var model = porcupine.Model{
	Init: func() any { return state{} },
	Step: func(current, input, _ any) (bool, any) { return current.(state).after(input.(step)) },
}

// explains reports whether a write that has begun, and has not been acknowledged, accounts for a loose read.
func (e step) explains(read step) bool {
	if e.call > read.answer || !e.failed && e.answer < read.call {
		return false
	}
	switch read.kind {
	case findsBucket:
		return e.kind == createsBucket || e.kind == writes && e.value != absent
	case findsNoBucket:
		return e.kind == deletesBucket
	case readsSome:
		return e.kind == writes || e.kind == copiesIn
	}
	return (e.kind == writes || e.kind == copiesIn) && e.value == read.value || e.kind == tags && e.tag == read.tag && read.tag != 0
}

// arrange turns one register's steps into porcupine's operations.
func arrange(steps []step) (list []porcupine.Operation) {
	add := func(e step) {
		list = append(list, porcupine.Operation{Input: e, Call: int64(e.call), Return: int64(e.answer)})
	}
	credit := func(e step, kind stepKind) {
		e.kind, e.answer = kind, e.call
		add(e)
	}
	values, tagged := map[int]bool{}, map[int]bool{}
	var strict []step
	for _, e := range steps {
		if !e.loose || !slices.ContainsFunc(steps, func(write step) bool { return write.explains(e) }) {
			strict = append(strict, e)
			if e.kind == reads || e.kind == readsValue {
				values[e.value], tagged[e.tag] = true, true
			}
			if e.expected != nil {
				values[*e.expected] = true
			}
			values[unseen] = values[unseen] || e.kind == readsSome
		}
	}
	for _, e := range strict {
		switch {
		case e.kind == deletesBucket:
			// Each write that overlaps it may bring the bucket back, even if its object has gone since.
			for _, write := range steps {
				if write.kind == writes && write.value != absent && (write.failed || write.answer > e.call) && (e.failed || write.call < e.answer) {
					write.call = max(write.call, e.call)
					credit(write, mayCreateBucket)
				}
			}
			if e.failed {
				credit(e, mayDeleteBucket)
			} else {
				add(e)
			}
		case !e.failed:
			add(e)
		case e.kind == createsBucket:
			credit(e, mayCreateBucket)
		case e.kind == writes && e.value == absent && e.expected == nil:
			credit(e, mayDelete)
		case e.kind == writes && e.value == absent:
			credit(e, mayDeleteExpected)
		case e.kind == tags && tagged[e.tag] || e.kind != tags && (values[e.value] || values[unseen]):
			// Any other may as well come last, and leaving it out spares the search.
			e.answer = math.MaxInt64
			add(e)
		case e.kind != tags && (e.expected == nil || *e.expected == absent):
			credit(e, mayWriteUnseen)
		}
	}
	add(step{kind: ends, call: math.MaxInt64 - 1, answer: math.MaxInt64 - 1})
	return list
}

// checkHistories records a violation for the first register that is not linearizable.
func (w *world) checkHistories() {
	for _, subject := range slices.Sorted(maps.Keys(w.steps)) {
		list := arrange(w.steps[subject])
		if w.violation != nil || porcupine.CheckOperations(model, list) {
			continue
		}
		_, info := porcupine.CheckOperationsVerbose(model, list, 0)
		longest := slices.MaxFunc(append(info.PartialLinearizations()[0], nil), func(a, b []int) int { return len(a) - len(b) })
		stuck := step{answer: math.MaxInt64}
		for i, op := range list {
			if e := op.Input.(step); !slices.Contains(longest, i) && e.answer < stuck.answer {
				stuck = e
			}
		}
		var order strings.Builder
		for _, i := range longest[max(0, len(longest)-8):] {
			fmt.Fprintf(&order, "    %s\n", list[i].Input.(step).text)
		}
		w.violation = &violation{line{stuck.answer, subject, "no order of the operations allows: " + stuck.text}, "The longest legal order ends:\n" + order.String()}
	}
}

func TestTheModelTellsGoodHistoriesFromBad(t *testing.T) {
	put := func(value int) step { return step{kind: writes, value: value} }
	failed := func(e step) step { e.failed = true; return e }
	get := func(value int) step { return step{kind: reads, value: value} }
	list := func(value int) step { return step{kind: readsValue, value: value, loose: true} }
	swap := func(from, to int) step { return step{kind: writes, value: to, expected: &from} }
	create, remove, exists, gone := step{kind: createsBucket}, step{kind: deletesBucket}, step{kind: findsBucket}, step{kind: findsNoBucket}
	for name, test := range map[string]struct {
		steps []step
		legal bool
	}{
		"a failed write that shows late":             {[]step{failed(put(1)), put(2), get(2), get(1)}, true},
		"a failed write in a listing":                {[]step{put(1), failed(put(2)), list(2), get(1)}, true},
		"a failed delete that shows late":            {[]step{failed(put(absent)), put(1), get(1), get(absent)}, true},
		"a failed delete that shows twice":           {[]step{failed(put(absent)), put(1), get(absent), put(2), get(absent)}, false},
		"a lost write":                               {[]step{put(1), put(2), get(1)}, false},
		"a short listing":                            {[]step{put(1), list(absent)}, false},
		"a deleted object that comes back":           {[]step{put(1), put(absent), get(1)}, false},
		"a failed write that comes and goes":         {[]step{put(1), failed(put(2)), get(2), get(1)}, false},
		"conditional writes in a row":                {[]step{swap(absent, 1), failed(swap(1, 2)), swap(2, absent), get(absent)}, true},
		"two that replace one value":                 {[]step{put(1), swap(1, 2), swap(1, 3)}, false},
		"a failed one after its time":                {[]step{put(1), failed(swap(1, 2)), put(3), get(2)}, false},
		"a failed conditional delete after its time": {[]step{put(1), failed(swap(1, absent)), put(3), get(absent)}, false},
		"a lost tag":                                 {[]step{put(1), {kind: tags, tag: 5}, get(1)}, false},
		"a copy of a newer object":                   {[]step{put(1), failed(step{kind: copiesIn, value: 2, since: 3}), get(2)}, true},
		"a copy over a client's newer one":           {[]step{put(1), failed(step{kind: copiesIn, value: 2, since: 1}), get(1), get(2)}, false},
		"a copy over a failed write that shows late": {[]step{failed(put(3)), put(1), failed(step{kind: copiesIn, value: 2, since: 3}), get(1), get(2)}, true},
		"a failed deletion of a bucket":              {[]step{create, failed(remove), exists, gone}, true},
		"a bucket that is gone and is not":           {[]step{create, failed(remove), gone, exists}, false},
		"a bucket that is gone with its keys":        {[]step{create, failed(remove), put(1), gone}, false},
	} {
		w := &world{workload: workload{steps: map[string][]step{"key": test.steps}}}
		for i := range test.steps {
			test.steps[i].call, test.steps[i].answer = time.Duration(2*i+2), time.Duration(2*i+3)
		}
		if w.checkHistories(); (w.violation == nil) != test.legal {
			t.Errorf("%s: the violation is %v", name, w.violation)
		}
	}
}
