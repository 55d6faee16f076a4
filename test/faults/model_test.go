package faults_test

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// absent is the value of a key that has no object. Other values number the writes.
const absent = 0

// An event is what one client did to one key, or saw of it.
type event struct {
	client, gateway int
	verb, key       string
	write           bool
	value           int
	// failed is set for a write with no acknowledgement. It may take effect at
	// any later time, or never.
	failed       bool
	call, answer time.Duration
}

func (e event) String() string {
	text := fmt.Sprintf("%s %d through gateway %d", e.verb, e.value, e.gateway)
	if e.failed {
		text += " (failed)"
	}
	return text
}

type history struct {
	mu    sync.Mutex
	byKey map[string][]event
}

func (h *history) add(e event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.byKey == nil {
		h.byKey = map[string][]event{}
	}
	h.byKey[e.key] = append(h.byKey[e.key], e)
}

func (h *history) keys() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Keys(h.byKey))
}

func (h *history) of(key string) []event {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.byKey[key])
}

var register = porcupine.Model{
	Init: func() any { return absent },
	Step: func(state, input, _ any) (bool, any) {
		e, _ := input.(event)
		if e.write {
			return true, e.value
		}
		return state == e.value, state
	},
	DescribeOperation: func(input, _ any) string { return fmt.Sprint(input) },
}

// operations turns one key's events into porcupine's.
func operations(events []event) (list []porcupine.Operation) {
	seen := map[int]bool{}
	for _, e := range events {
		seen[e.value] = seen[e.value] || !e.write
	}
	for _, e := range events {
		// A listing must show every acknowledged write, and may also show one
		// that has begun without thereby making it take effect.
		if e.verb == "list" && slices.ContainsFunc(events, func(w event) bool {
			return w.write && w.value == e.value && w.call < e.answer && (w.failed || w.answer > e.answer)
		}) {
			continue
		}
		if e.failed {
			// One that nobody saw may as well come last; leaving it out spares the search.
			if !seen[e.value] {
				continue
			}
			e.answer = math.MaxInt64
		}
		list = append(list, porcupine.Operation{ClientId: e.client, Input: e, Call: int64(e.call), Return: int64(e.answer)})
	}
	return list
}

// violation returns the first key whose history is not linearizable, or "".
func (h *history) violation(t *testing.T, keys []string) string {
	t.Helper()
	for _, key := range keys {
		switch porcupine.CheckOperationsTimeout(register, operations(h.of(key)), forEver) {
		case porcupine.Illegal:
			return key
		case porcupine.Unknown:
			t.Fatalf("the check of %q did not end", key)
		}
	}
	return ""
}

// check fails the test on a violation. It prints the key's events, and marks
// those that no order could include.
func (h *history) check(t *testing.T, keys []string) {
	t.Helper()
	key := h.violation(t, keys)
	if key == "" {
		return
	}
	t.Errorf("the history of %q is not linearizable", key)
	list := operations(h.of(key))
	_, info := porcupine.CheckOperationsVerbose(register, list, forEver)
	longest := slices.MaxFunc(append(info.PartialLinearizations()[0], nil), func(a, b []int) int { return len(a) - len(b) })
	for i, op := range list {
		e, _ := op.Input.(event)
		t.Logf("%12d to %12d µs, ordered %-5t: %s", e.call.Microseconds(), e.answer.Microseconds(), slices.Contains(longest, i), e)
	}
}

func TestTheModelTellsGoodHistoriesFromBad(t *testing.T) {
	write := func(value int) event { return event{verb: "put", write: true, value: value} }
	failed := func(value int) event { return event{verb: "put", write: true, value: value, failed: true} }
	get := func(value int) event { return event{verb: "get", value: value} }
	list := func(value int) event { return event{verb: "list", value: value} }
	for name, test := range map[string]struct {
		events []event
		legal  bool
	}{
		"a failed write that never shows":    {[]event{write(1), failed(2), get(1)}, true},
		"a failed write that shows late":     {[]event{failed(1), write(2), get(2), get(1)}, true},
		"a failed write in a listing":        {[]event{write(1), failed(2), list(2), get(1)}, true},
		"a failed delete in a listing":       {[]event{write(1), failed(absent), list(absent), get(1)}, true},
		"a lost write":                       {[]event{write(1), write(2), get(1)}, false},
		"a false 404":                        {[]event{write(1), get(absent)}, false},
		"a short listing":                    {[]event{write(1), list(absent)}, false},
		"an old version in a listing":        {[]event{write(1), write(2), list(1)}, false},
		"a listing from the future":          {[]event{list(1), write(1)}, false},
		"a deleted object that comes back":   {[]event{write(1), write(absent), get(1)}, false},
		"a failed write that comes and goes": {[]event{write(1), failed(2), get(2), get(1)}, false},
	} {
		var h history
		for i, e := range test.events {
			e.key, e.call, e.answer = "key", time.Duration(2*i), time.Duration(2*i+1)
			h.add(e)
		}
		if legal := h.violation(t, h.keys()) == ""; legal != test.legal {
			t.Errorf("%s: legal is %t", name, legal)
		}
	}
}
