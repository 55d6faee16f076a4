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
	source := filepath.Join(r.source().dir, plainBucket)
	err := each(objects, clients, func(o object) error { return writeObject(&content{o.start, o.size}, filepath.Join(source, o.key)) })
	if err != nil {
		return err
	}
	var dirs []string
	for _, slot := range r.config.Slots() {
		dirs = append(dirs, r.memberDir(slot))
	}
	s, err := store.Open(r.ctx, r.config, store.Options{Initialise: true, Wrap: func(_ pool.Location, served member.Bucket) member.Bucket {
		return onDisk{served, dirs}
	}})
	if err != nil {
		return err
	}
	// Concurrent writes share their checks of the members.
	report, err := encode.Run(r.ctx, s, r.config.Sources, encode.Options{Concurrency: 256})
	if err == nil && report.Copied != int64(len(objects)) {
		err = fmt.Errorf("encode copied %d of %d objects", report.Copied, len(objects))
	}
	return errors.Join(err, s.Close(r.ctx))
}

// writeObject makes a file as versitygw would, with a hard link at each further path.
func writeObject(body io.Reader, paths ...string) error {
	data, err := io.ReadAll(body)
	for _, path := range paths {
		err = errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o755))
	}
	err = errors.Join(err, os.WriteFile(paths[0], data, 0o644),
		unix.Setxattr(paths[0], "user.etag", fmt.Appendf(nil, `"%x"`, md5.Sum(data)), 0))
	for _, path := range paths[1:] {
		err = errors.Join(err, os.Link(paths[0], path))
	}
	return err
}

// onDisk is a member that takes a short cut for records, and keeps no markers.
type onDisk struct {
	member.Bucket
	// dirs has every member's directory, by position.
	dirs []string
}

// Put gives the first member's record to all, for theirs are the same.
func (b onDisk) Put(ctx context.Context, name string, body io.Reader, size int64) error {
	if strings.Contains(name, "/control/") {
		return b.Bucket.Put(ctx, name, body, size)
	}
	root, record, first := strings.Cut(name, "-0/records/")
	if !first {
		return nil
	}
	paths := make([]string, len(b.dirs))
	for position, dir := range b.dirs {
		paths[position] = fmt.Sprintf("%s/%s-%d/records/%s", dir, root, position, record)
	}
	return writeObject(body, paths...)
}

func (b onDisk) Delete(ctx context.Context, name string) error {
	if strings.Contains(name, "/pending/") {
		return nil
	}
	return b.Bucket.Delete(ctx, name)
}

// List answers for a key that is not there.
func (b onDisk) List(ctx context.Context, prefix, after string, limit int) (member.Page, error) {
	if root, key, found := strings.Cut(prefix, "/records/"); found && strings.HasSuffix(key, "/") {
		first := root[:strings.LastIndexByte(root, '-')] + "-0"
		if _, err := os.Stat(filepath.Join(b.dirs[0], first, "records", key)); errors.Is(err, fs.ErrNotExist) {
			return member.Page{}, nil
		}
	}
	return b.Bucket.List(ctx, prefix, after, limit)
}
