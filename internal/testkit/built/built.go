// Package built gives tests the programs that they run. Linking takes seconds, so
// the tests of all packages share one file of each in bin/test.
package built

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
)

// Each of these brings its program up to date, and returns its path.
var (
	Lrcpool  = sync.OnceValues(func() (string, error) { return program("./cmd/lrcpool") })
	S3Server = sync.OnceValues(func() (string, error) { return program("./internal/testkit/s3server") })
)

func program(source string) (string, error) {
	name := filepath.Base(source)
	// Even to find a program up to date takes a second, so make does it once for all.
	if dir := os.Getenv("LRCPOOL_TEST_PROGRAMS"); dir != "" {
		return filepath.Join(dir, name), nil
	}
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("find the module: %w", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(module)))
	path := filepath.Join(root, "bin", "test", name)
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return "", err
	}
	lock, err := os.Create(path + ".lock")
	if err != nil {
		return "", err
	}
	defer func() { _ = lock.Close() }() // which unlocks
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	// Without symbols it links faster.
	build := exec.Command("go", "build", "-C", root, "-buildvcs=false", "-ldflags=-s", "-o", path, source)
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build %s: %w\n%s", name, err, output)
	}
	return path, nil
}
