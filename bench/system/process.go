package main

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// patience bounds every wait for something that should take a moment.
	patience = 2 * time.Minute
	// clockTick is the unit of /proc/PID/stat.
	clockTick      = 10 * time.Millisecond
	memoryInterval = 20 * time.Millisecond
)

// A process is a child whose CPU time and memory can be read.
type process struct {
	cmd            *exec.Cmd
	stdout, stderr bytes.Buffer
	done           chan struct{}
	err            error
	// peak is the most resident memory so far, in bytes.
	peak atomic.Int64
}

// startProcess passes on none of the caller's environment, so no proxy setting
// or cloud credential can take part.
func startProcess(ctx context.Context, env []string, path string, args ...string) (*process, error) {
	p := &process{cmd: exec.CommandContext(ctx, path, args...), done: make(chan struct{})}
	p.cmd.Env = append([]string{"AWS_EC2_METADATA_DISABLED=true"}, env...)
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		if err := p.cmd.Wait(); err != nil {
			log := p.stderr.Bytes()
			p.err = fmt.Errorf("%s %s: %w\n%s", filepath.Base(path), args[0], err, log[max(0, len(log)-2000):])
		}
		close(p.done)
	}()
	return p, nil
}

func (p *process) ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// wait follows the process's memory until it ends. The figure that wait4 gives
// is no use: it starts from the parent's.
func (p *process) wait() error {
	for tick := time.Tick(memoryInterval); ; {
		p.notePeak()
		select {
		case <-p.done:
			return p.err
		case <-tick:
		}
	}
}

func (p *process) notePeak() {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)) // gone once it has ended
	var kibibytes int64
	if _, rest, ok := strings.Cut(string(status), "VmHWM:"); ok {
		_, _ = fmt.Sscan(rest, &kibibytes)
	}
	p.peak.Store(max(p.peak.Load(), kibibytes<<10))
}

func (p *process) peakMiB() float64 { return float64(p.peak.Load()) / (1 << 20) }

// stop asks the process to finish its work and end.
func (p *process) stop() error {
	p.notePeak()
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // if it has ended, wait says why
	return p.wait()
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // fails only if it has ended
	<-p.done
}

// cpu is the time used so far, the kernel's included.
func (p *process) cpu() time.Duration {
	if !p.ended() {
		if used, ok := cpuOf(p.cmd.Process.Pid); ok {
			return used
		}
		<-p.done
	}
	return p.cmd.ProcessState.UserTime() + p.cmd.ProcessState.SystemTime()
}

func cpuOf(pid int) (time.Duration, bool) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	// utime and stime are the 12th and 13th fields after the command's name.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if err != nil || len(fields) < 13 {
		return 0, false
	}
	user, _ := strconv.Atoi(fields[11])
	system, _ := strconv.Atoi(fields[12])
	return time.Duration(user+system) * clockTick, true
}

// await polls until the condition holds.
func await(ctx context.Context, what string, holds func() (bool, error)) error {
	for deadline := time.Now().Add(patience); ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
		if ok, err := holds(); ok || err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("waited %s for %s", patience, what)
		}
	}
	return ctx.Err()
}

// awaitListener returns once the process accepts connections at address.
func (p *process) awaitListener(ctx context.Context, address string) error {
	return await(ctx, "a listener on "+address, func() (bool, error) {
		if p.ended() {
			return false, fmt.Errorf("a server ended as it started: %w", p.err)
		}
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return false, nil
		}
		return true, conn.Close()
	})
}

// freeAddress is below the ephemeral range, where no outgoing connection takes
// a stopped server's place.
func freeAddress() (address string, err error) {
	for range 100 {
		address = fmt.Sprintf("127.0.0.1:%d", 10000+rand.IntN(5000))
		var listener net.Listener
		if listener, err = net.Listen("tcp", address); err == nil {
			return address, listener.Close()
		}
	}
	return "", err
}
