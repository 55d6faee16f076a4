package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// An outcome is one member's answer, or the lack of it.
type outcome[T any] struct {
	node  *node
	value T
	err   error
}

type request[T any] func(context.Context, *node) (T, error)

// errSilent is the outcome of a member that was not waited for.
var errSilent = errors.New("no answer in time")

const (
	attempts = 3
	// A failure that took longer than quickFailure is not tried again.
	quickFailure = time.Second
	retryPause   = 15 * time.Millisecond
	// longWait, in hedge delays, is for when there is little to gain from giving up.
	longWait = 5
)

// retrying repeats a request that fails quickly and for no stated reason.
func retrying(ctx context.Context, n *node, try func() error) error {
	for attempt := 1; ; attempt++ {
		started := time.Now()
		err := try()
		if isAnswer(err) || attempt == attempts || time.Since(started) > quickFailure ||
			sleep(ctx, time.Duration(attempt)*retryPause) != nil {
			n.observe(ctx, err)
			return err
		}
	}
}

// A quorum says how many answers gather needs.
type quorum struct {
	need int
	// optional: the caller has another way, so members that are down are hardly
	// waited for. Nor are slow ones, once some member has said that it lacks the thing.
	optional bool
}

// gather asks as few candidates as will do, in order, until enough succeed. It
// asks one more for each that fails or lags. On error it returns the successes so far.
func gather[T any](ctx context.Context, s *Store, candidates []*node, q quorum, ask request[T]) ([]outcome[T], error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		started  = time.Now()
		results  = make(chan outcome[T], attempts*len(candidates))
		queue    = slices.Clone(candidates)
		asked    = map[*node]int{}
		waiting  = map[*node]bool{} // true once hedged
		wasDown  = map[*node]bool{}
		answers  []outcome[T]
		failure  error
		unhedged int
		denied   bool
		hopeless <-chan time.Time
	)
	hedge := time.NewTimer(s.firstHedge(q.need))
	defer hedge.Stop()
	for len(answers) < q.need {
		if len(answers)+len(waiting)+len(queue) < q.need {
			return answers, shortOf(ctx, len(answers), q.need, failure)
		}
		// Members that are down come last, and are then all asked at once.
		for lastResort := false; len(queue) > 0 && (lastResort || len(answers)+unhedged < q.need); queue = queue[1:] {
			n, pause := queue[0], time.Duration(asked[queue[0]])*retryPause
			if asked[n] == 0 {
				wasDown[n] = n.rank() == rankDown
			}
			lastResort = wasDown[n]
			asked[n]++
			waiting[n] = false
			unhedged++
			go func() {
				time.Sleep(pause)
				value, err := ask(ctx, n)
				n.observe(ctx, err)
				results <- outcome[T]{n, value, err}
			}()
		}
		if hopeless == nil && q.optional && len(queue) == 0 && !anyBut(waiting, wasDown) {
			hopeless = time.After(s.downDelay())
		}
		select {
		case <-hopeless:
			return answers, shortOf(ctx, len(answers), q.need, errSilent)
		case result := <-results:
			hedged := waiting[result.node]
			if !hedged {
				unhedged--
			}
			delete(waiting, result.node)
			if result.err == nil {
				answers = append(answers, result)
				hedge.Reset(s.hedgeDelay() + min(time.Since(started), s.options.Timeout/10))
				continue
			}
			failure, denied = fmt.Errorf("%s: %w", result.node, result.err), denied || isAnswer(result.err)
			if !isAnswer(result.err) && !hedged && asked[result.node] < attempts && (!q.optional || !wasDown[result.node]) {
				queue = append(queue, result.node)
			}
		case <-hedge.C:
			if q.optional && denied && unhedged == 0 {
				return answers, shortOf(ctx, len(answers), q.need, errSilent)
			}
			for n := range waiting {
				waiting[n] = true
				n.markSlow()
			}
			unhedged = 0
			hedge.Reset(2 * s.hedgeDelay())
		case <-ctx.Done():
			return answers, ctx.Err()
		}
	}
	return answers, nil
}

// firstHedge is longer when several members are asked, for if none of them has
// answered, the delay is probably not theirs.
func (s *Store) firstHedge(asked int) time.Duration {
	if asked == 1 {
		return s.hedgeDelay()
	}
	return longWait * s.hedgeDelay()
}

func anyBut(nodes, except map[*node]bool) bool {
	for n := range nodes {
		if !except[n] {
			return true
		}
	}
	return false
}

func countUp(nodes map[*node]bool) (up int) {
	for n := range nodes {
		if n.rank() != rankDown {
			up++
		}
	}
	return up
}

// shortOf does not wrap its cause: a member's "not found" is not the caller's.
func shortOf(ctx context.Context, have, need int, cause error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if cause == nil {
		return fmt.Errorf("%w: %d of the %d needed", ErrUnavailable, have, need)
	}
	return fmt.Errorf("%w: %d of the %d needed (%s)", ErrUnavailable, have, need, cause.Error())
}

// everyone asks all nodes and returns their outcomes in the same order. Once
// enough have succeeded it waits linger for the rest. It waits only briefly for
// members believed to be down, so long as some member has succeeded.
func everyone[T any](ctx context.Context, s *Store, nodes []*node, enough int, linger time.Duration, ask request[T]) []outcome[T] {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make([]outcome[T], len(nodes))
	results := make(chan outcome[T], len(nodes))
	waiting := map[*node]bool{}
	for i, n := range nodes {
		outcomes[i], waiting[n] = outcome[T]{node: n, err: errSilent}, true
		go func() {
			result := outcome[T]{node: n}
			result.err = retrying(ctx, n, func() (err error) {
				result.value, err = ask(ctx, n)
				return err
			})
			results <- result
		}()
	}
	var lingered, gaveUp <-chan time.Time
	for succeeded := 0; len(waiting) > 0; {
		if gaveUp == nil && succeeded > 0 && countUp(waiting) == 0 {
			gaveUp = time.After(longWait * s.hedgeDelay())
		}
		select {
		case result := <-results:
			delete(waiting, result.node)
			outcomes[slices.Index(nodes, result.node)] = result
			if result.err != nil {
				continue
			}
			if succeeded++; succeeded == enough {
				lingered = time.After(linger)
			}
		case <-lingered:
			for n := range waiting {
				n.markSlow()
			}
			return outcomes
		case <-gaveUp:
			return outcomes
		case <-ctx.Done():
			return outcomes
		}
	}
	return outcomes
}

// askAll is everyone with no early end but for members that are down.
func askAll[T any](ctx context.Context, s *Store, nodes []*node, ask request[T]) []outcome[T] {
	return everyone(ctx, s, nodes, len(nodes), 0, ask)
}

// onEach does something on all nodes, and returns the first failure.
func onEach(ctx context.Context, s *Store, nodes []*node, do func(context.Context, *node) error) error {
	return firstFailure(askAll(ctx, s, nodes, func(ctx context.Context, n *node) (struct{}, error) {
		return struct{}{}, do(ctx, n)
	}))
}

func firstFailure[T any](outcomes []outcome[T]) error {
	for _, o := range outcomes {
		if o.err != nil {
			return fmt.Errorf("%s: %w", o.node, o.err)
		}
	}
	return nil
}

func succeeded[T any](outcomes []outcome[T]) []*node {
	var nodes []*node
	for _, o := range outcomes {
		if o.err == nil {
			nodes = append(nodes, o.node)
		}
	}
	return nodes
}
