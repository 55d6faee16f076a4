package main

import (
	"bytes"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/store"
)

const tinySize = 100

// plant makes a pool whose bucket has small objects, some of them deleted and not
// yet collected. It writes the records as files, which takes no request at all.
// Members that share one tree are good only for reading.
func (r *rig) plant(shared bool, live, deleted []object) error {
	id, trees, err := r.recordDirs()
	if err == nil && shared {
		trees = []string{filepath.Join(r.dir, "records")}
		err = r.shareRecords(trees[0])
	}
	if err != nil {
		return err
	}
	write := func(kind format.Kind, key format.Key, data []byte) error {
		now := time.Now()
		h := format.Head{Stamp: format.Stamp{Version: uint64(now.UnixNano()), Writer: format.Random64()}, Kind: kind, Modified: now.UnixMilli()}
		if data != nil {
			h.Size, h.ETag = int64(len(data)), fmt.Sprintf("%x", md5.Sum(data))
		}
		record, err := format.NewRecord(format.Keyring{Pool: id}, h, format.RecordBody{Key: key, Inline: data})
		for i := 0; i < len(trees) && err == nil; i++ {
			err = writeObject(bytes.NewReader(record.Raw), filepath.Join(trees[i], string(key.Dir()), record.Name()))
		}
		return err
	}
	put := func(o object) error {
		data, _ := io.ReadAll(&content{o.start, o.size}) // never fails
		return write(format.KindInline, format.ObjectKey(poolBucket, o.key), data)
	}
	remove := func(o object) error { return write(format.KindDeleted, format.ObjectKey(poolBucket, o.key), nil) }
	defer syscall.Sync()
	return errors.Join(write(format.KindInline, format.BucketKey(poolBucket), nil),
		each(live, clients, put), each(deleted, clients, put), each(deleted, clients, remove))
}

// shareRecords links every member's records to one tree. They are the same
// everywhere, and 14 trees would not stay in the page cache, so that the disk
// would be timed. Its path is short, which makes the links cheap to follow.
func (r *rig) shareRecords(tree string) error {
	_, dirs, err := r.recordDirs()
	for _, records := range dirs {
		err = errors.Join(err, os.RemoveAll(records), os.MkdirAll(filepath.Dir(records), 0o755), os.Symlink(tree, records))
	}
	return err
}

// recordDirs initialises the pool if it is new, and says where each member keeps its records.
func (r *rig) recordDirs() (poolID string, dirs []string, err error) {
	s, err := store.Open(r.ctx, r.config, store.Options{Initialise: true})
	if err != nil {
		return "", nil, err
	}
	for position, slot := range r.config.Slots() {
		dirs = append(dirs, filepath.Join(r.memberDir(slot), "lrcpool", fmt.Sprintf("pool-%s-%d", s.ID(), position), "records"))
	}
	return s.ID(), dirs, s.Close(r.ctx)
}

// writeObject makes a file as versitygw would.
func writeObject(body io.Reader, path string) error {
	data, err := io.ReadAll(body)
	return errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644),
		unix.Setxattr(path, "user.etag", fmt.Appendf(nil, `"%x"`, md5.Sum(data)), 0))
}
