//go:build cgo

package main

import (
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"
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

// race returns each contender's median speed in GB/s of CPU time. They take turns
// in short bursts, so that all meet the same machine, and each burst starts with
// an untimed run, so that all meet warm caches.
func race(duration time.Duration, contenders ...contender) ([]float64, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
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

// burst returns the speed over at least burstTime.
func (c contender) burst() (float64, error) {
	if err := c.run(); err != nil {
		return 0, err
	}
	start, err := threadTime()
	now, runs := start, 0
	for err == nil && now-start < burstTime {
		// Reading the clock is a system call, so it is done ever more rarely.
		for range runs/2 + 1 {
			if err := c.run(); err != nil {
				return 0, err
			}
			runs++
		}
		now, err = threadTime()
	}
	return float64(runs*c.bytes) / float64((now - start).Nanoseconds()), err
}

// threadTime is the CPU time of this thread, which other processes do not add to.
func threadTime() (time.Duration, error) {
	var now unix.Timespec
	err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now)
	return time.Duration(now.Nano()), err
}
