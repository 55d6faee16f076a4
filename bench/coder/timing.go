package main

import (
	"slices"
	"time"
)

// contender is one implementation of the operation being timed.
type contender struct {
	name string
	// bytes is how much data one run handles.
	bytes int
	run   func() error
}

// burstTime is short enough that most bursts see no other process.
const burstTime = 2 * time.Millisecond

// race returns each contender's median speed in GB/s. They take turns in short
// bursts, so that all meet the same machine, and each burst starts with an
// untimed run, so that all meet warm caches.
func race(duration time.Duration, contenders ...contender) ([]float64, error) {
	bursts := make([][]float64, len(contenders))
	for end := time.Now().Add(duration); len(bursts[0]) == 0 || time.Now().Before(end); {
		for i, c := range contenders {
			speed, err := c.burst()
			if err != nil {
				return nil, err
			}
			bursts[i] = append(bursts[i], speed)
		}
	}
	speeds := make([]float64, len(contenders))
	for i, burst := range bursts {
		slices.Sort(burst)
		speeds[i] = burst[len(burst)/2]
	}
	return speeds, nil
}

// burst returns the speed of the median run.
func (c contender) burst() (float64, error) {
	if err := c.run(); err != nil {
		return 0, err
	}
	var times []time.Duration
	for spent := time.Duration(0); spent < burstTime || len(times) < 3; spent += times[len(times)-1] {
		start := time.Now()
		if err := c.run(); err != nil {
			return 0, err
		}
		times = append(times, time.Since(start))
	}
	slices.Sort(times)
	return float64(c.bytes) / float64(times[len(times)/2].Nanoseconds()), nil
}
