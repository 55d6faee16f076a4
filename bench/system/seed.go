package main

import (
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/lrcpool/lrcpool/internal/encode"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/store"
)

// seed puts objects in the source and encodes them, as set-up that is not timed.
// It writes the servers' files itself, since millions of requests would take
// longer than all the measurements together.
func (r *rig) seed(objects []object) error {
	source := bucket{r.ctx, onDisk{dir: filepath.Join(r.source().dir, plainBucket)}}
	if err := each(objects, clients, source.put); err != nil {
		return err
	}
	s, err := store.Open(r.ctx, r.config, store.Options{Initialise: true, Wrap: func(at pool.Location, served member.Bucket) member.Bucket {
		return onDisk{served, filepath.Join(r.sites[at.Backend].dir, at.Bucket)}
	}})
	if err != nil {
		return err
	}
	// Concurrent writes share their checks of the members.
	report, err := encode.Run(r.ctx, s, r.config.Sources, encode.Options{Concurrency: 128})
	if err == nil && report.Copied != int64(len(objects)) {
		err = fmt.Errorf("encode copied %d of %d objects", report.Copied, len(objects))
	}
	return errors.Join(err, s.Close(r.ctx))
}

// onDisk changes a bucket's files as versitygw would, and leaves reads to it.
type onDisk struct {
	member.Bucket
	dir string
}

func (b onDisk) Put(ctx context.Context, name string, body io.Reader, size int64) error {
	if strings.Contains(name, "/control/") {
		return b.Bucket.Put(ctx, name, body, size)
	}
	path := filepath.Join(b.dir, name)
	data, err := io.ReadAll(body)
	if err := errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o755)); err != nil {
		return err
	}
	if err := os.WriteFile(path, data, 0o644); err != nil {
		return err
	}
	return unix.Setxattr(path, "user.etag", fmt.Appendf(nil, `"%x"`, md5.Sum(data)), 0)
}

func (b onDisk) Delete(_ context.Context, name string) error {
	return os.RemoveAll(filepath.Join(b.dir, name))
}

func (b onDisk) List(ctx context.Context, prefix, after string, limit int) (member.Page, error) {
	if _, err := os.Stat(filepath.Join(b.dir, prefix)); strings.Contains(prefix, "/records/") &&
		strings.HasSuffix(prefix, "/") && errors.Is(err, fs.ErrNotExist) {
		return member.Page{}, nil
	}
	return b.Bucket.List(ctx, prefix, after, limit)
}
