// Package locals3 runs real S3 servers on loopback for the demo and the tests:
// versitygw's posix backend, which package embedded puts into a program.
//
// That backend serves its process's working directory, so each server is a
// child process running that program. Stopping one is therefore
// as abrupt as losing a site.
package locals3

import (
	"bufio"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	mathrand "math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"github.com/lrcpool/lrcpool/internal/pool"
)

// Domain is the one under which a server takes a host's name for a bucket's.
const Domain = "s3.localhost"

// Region is every server's region.
const Region = "us-east-1"

// The directories beneath Settings.Dir.
const (
	BucketsDir  = "buckets"
	MetadataDir = "metadata"
	VersionsDir = "versions"
)

const (
	// Ports lie below the ephemeral range, where no outgoing connection takes a
	// stopped server's place.
	firstPort, portCount = 15000, 14000
	portAttempts         = 10
)

// Server is one S3 server with keys of its own. It is safe for concurrent use.
type Server struct {
	settings Settings

	mu    sync.Mutex
	child *exec.Cmd
}

// New starts a server on a free port, with its data beneath dir.
func New(dir string) (*Server, error) { return newServer(dir, false) }

// NewVersioned is New for a server whose buckets can be given versioning and Object Lock.
func NewVersioned(dir string) (*Server, error) { return newServer(dir, true) }

// Unstarted makes a server's directories and keys, for callers who work on those alone.
// Nothing listens at its address.
func Unstarted(dir string) (*Server, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	for _, name := range []string{BucketsDir, MetadataDir, VersionsDir} {
		if err := os.MkdirAll(filepath.Join(dir, name), 0o750); err != nil {
			return nil, err
		}
	}
	return &Server{settings: Settings{Dir: dir, Address: "127.0.0.1:1", AccessKey: rand.Text(), SecretKey: rand.Text()}}, nil
}

func newServer(dir string, versioned bool) (*Server, error) {
	s, err := Unstarted(dir)
	if err != nil {
		return nil, err
	}
	s.settings.Versioned = versioned
	for range portAttempts {
		s.settings.Address = fmt.Sprintf("127.0.0.1:%d", firstPort+mathrand.IntN(portCount))
		if err = s.Start(); err == nil {
			return s, nil
		}
	}
	return nil, err
}

// Start brings a stopped server back with the same address, keys and data.
func (s *Server) Start() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.child != nil {
		return nil
	}
	child, err := launch(s.settings)
	if err != nil {
		return fmt.Errorf("start an S3 server on %s: %w", s.settings.Address, err)
	}
	s.child = child
	return nil
}

func launch(s Settings) (*exec.Cmd, error) {
	executable, err := Executable()
	if err != nil {
		return nil, err
	}
	child := &exec.Cmd{Path: executable, Args: []string{childName}}
	input, err := child.StdinPipe()
	if err != nil {
		return nil, err
	}
	output, err := child.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := child.Start(); err != nil {
		return nil, err
	}
	var line string
	if err = json.NewEncoder(input).Encode(s); err == nil {
		line, err = bufio.NewReader(output).ReadString('\n')
	}
	if err == nil && line != readyLine {
		err = errors.New(strings.TrimSpace(line))
	}
	if err != nil {
		kill(child)
		return nil, err
	}
	// Unread output would fill the pipe and block the server.
	_ = output.Close()
	return child, nil
}

// kill has no error to report: either call fails only for a child that is dead.
func kill(child *exec.Cmd) {
	_ = child.Process.Kill()
	_ = child.Wait()
}

// Stop ends the server at once, breaking its connections. Its data stays.
func (s *Server) Stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.child != nil {
		kill(s.child)
		s.child = nil
	}
}

// Backend describes the server as a pool's backend.
func (s *Server) Backend(name string) pool.Backend {
	return pool.Backend{
		Name: name, Endpoint: "http://" + s.settings.Address, Region: Region,
		Keys: pool.Keys{AccessKeyID: s.settings.AccessKey, SecretAccessKey: s.settings.SecretKey},
	}
}

// BucketDir is the directory in which each of a bucket's objects is a file.
func (s *Server) BucketDir(bucket string) string {
	return filepath.Join(s.settings.Dir, BucketsDir, bucket)
}

// RemoveBucket makes a bucket vanish in one step, with all that it holds.
func (s *Server) RemoveBucket(bucket string) error {
	if !filepath.IsLocal(bucket) || strings.Trim(bucket, "./") == "" {
		return fmt.Errorf("%q is not a bucket's name", bucket)
	}
	trash, err := os.MkdirTemp(s.settings.Dir, "removed-")
	if err != nil {
		return err
	}
	for _, kind := range []string{BucketsDir, MetadataDir, VersionsDir} {
		err := os.Rename(filepath.Join(s.settings.Dir, kind, bucket), filepath.Join(trash, kind))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return os.RemoveAll(trash)
}

// Wipe leaves a bucket present and empty, as a blank replacement disk would.
func (s *Server) Wipe(bucket string) error {
	if err := s.RemoveBucket(bucket); err != nil {
		return err
	}
	return os.MkdirAll(s.BucketDir(bucket), 0o750)
}
