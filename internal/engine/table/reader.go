package table

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// A Storage keeps tables. It is safe for concurrent use.
type Storage interface {
	// Write returns once the table is safely kept.
	Write(ctx context.Context, id files.ID, data []byte) error
	// Read returns what parse makes of exactly length bytes from offset. While parse
	// fails it tries other copies, perhaps several at once.
	Read(ctx context.Context, id files.ID, offset, length int64, parse func([]byte) (any, error)) (any, error)
}

const (
	// With tables and blocks of the default sizes, each cache takes about 64 MiB when it is full.
	cachedIndexes, cachedBlocks = 192, 2048
	// A scan that fetches more blocks at once is a long one, and would only empty the cache.
	mostCachedAtOnce = 16
	// Likewise a new table with more blocks.
	mostWarmed = cachedBlocks / 8
	// The leader fetches a batch's rows before their turn. With scattered keys their blocks would be gone by then, so rows that are not long have a cache too.
	cachedRows, longRow = 1 << 15, 1 << 10
	mostForeseen        = 32
)

// A Reader reads any table of one pool through a bounded cache. It is safe for concurrent use.
type Reader struct {
	keyring format.Keyring
	storage Storage
	indexes *lru.Cache[files.ID, *index]
	blocks  *lru.Cache[blockID, []Row]
	// rows has nil for a key that the filter has let pass in vain.
	rows    *lru.Cache[rowID, *Row]
	loading singleflight.Group
}

type rowID struct {
	table files.ID
	key   string
}

type blockID struct {
	table files.ID
	block int
}

func NewReader(k format.Keyring, storage Storage) *Reader {
	return &Reader{
		keyring: k, storage: storage,
		indexes: fn.NewCache[files.ID, *index](cachedIndexes), blocks: fn.NewCache[blockID, []Row](cachedBlocks), rows: fn.NewCache[rowID, *Row](cachedRows),
	}
}

// Get returns the table's row of a key, which may be a deletion.
func (r *Reader) Get(ctx context.Context, info Info, key string) (_ Row, found bool, _ error) {
	x, err := r.index(ctx, info)
	if err != nil {
		return Row{}, false, err
	}
	block := x.blockOf(key)
	if block == len(x.ends) || !x.filter.TestString(key) {
		return Row{}, false, nil
	}
	if row, cached := r.rows.Get(rowID{info.ID, key}); cached {
		return *cmp.Or(row, &Row{}), row != nil, nil
	}
	blocks, err := r.readBlocks(ctx, info, x, block, 1)
	if err != nil {
		return Row{}, false, err
	}
	row, found := Find(blocks[0], key)
	// Without copies the cache would keep the block in memory.
	id := rowID{info.ID, strings.Clone(key)}
	if !found {
		r.rows.Add(id, nil)
	} else if len(row.Value) < longRow {
		r.rows.Add(id, &Row{Key: id.key, Value: bytes.Clone(row.Value), Deleted: row.Deleted})
	}
	return row, found, nil
}

// Cached reports whether Get would make no request.
func (r *Reader) Cached(info Info, key string) bool {
	x, known := r.indexes.Peek(info.ID)
	return known && (!x.filter.TestString(key) || r.rows.Contains(rowID{info.ID, key}) || r.blocks.Contains(blockID{info.ID, x.blockOf(key)}))
}

// From returns the next rows from a key on, and none only at the table's end. It fetches
// up to ahead blocks, and says from how many the rows are.
func (r *Reader) From(ctx context.Context, info Info, key string, ahead int) (_ []Row, blockCount int, _ error) {
	x, err := r.index(ctx, info)
	if err != nil {
		return nil, 0, err
	}
	first := x.blockOf(key)
	if first == len(x.ends) {
		return nil, 0, nil
	}
	count := min(ahead, len(x.ends)-first)
	blocks, err := r.readBlocks(ctx, info, x, first, count)
	if err != nil && count > 1 && ctx.Err() == nil {
		// Every copy may be damaged somewhere, and yet each block be good in one.
		blocks, err = r.readBlocks(ctx, info, x, first, 1)
	}
	if err != nil {
		return nil, 0, err
	}
	if len(blocks) == 1 {
		return Seek(blocks[0], key), len(blocks), nil
	}
	return Seek(slices.Concat(blocks...), key), len(blocks), nil
}

// Foresee starts to fetch, if a key's block is not cached, the next few blocks before end in which a folder begins.
// A listing of large folders would otherwise wait for each in turn.
func (r *Reader) Foresee(ctx context.Context, info Info, key, end string, folderOf func(key string) string) {
	x, err := r.index(ctx, info)
	if err != nil || r.blocks.Contains(blockID{info.ID, x.blockOf(key)}) {
		return
	}
	started := 0
	for block := x.blockOf(key) + 1; block < len(x.lasts) && started < mostForeseen && (end == "" || x.lasts[block-1] < end); block++ {
		if folderOf(x.lasts[block-1]) != folderOf(x.lasts[block]) {
			started++
			fn.Meanwhile(func() ([][]Row, error) { return r.readBlocks(ctx, info, x, block, 1) })
		}
	}
}

// Warm caches a table that has just been made. Its rows were at hand until now, and the next reads would wait for them.
func (r *Reader) Warm(info Info, data []byte) error {
	x, err := parseIndex(r.keyring, info, data[info.IndexAt:])
	if err != nil {
		return err
	}
	r.indexes.Add(info.ID, x)
	if len(x.ends) > mostWarmed {
		return nil
	}
	blocks, err := parseBlocks(r.keyring, info, x, 0, len(x.ends), data)
	r.keep(info.ID, 0, blocks)
	return err
}

func (r *Reader) keep(id files.ID, first int, blocks [][]Row) {
	for i, rows := range blocks {
		r.blocks.Add(blockID{id, first + i}, rows)
	}
}

func (r *Reader) index(ctx context.Context, info Info) (*index, error) {
	// Every lookup comes here for each run, and the closures below would be allocated.
	if x, ok := r.indexes.Get(info.ID); ok {
		return x, nil
	}
	return load(ctx, r, info.ID, piece[*index]{
		start: info.IndexAt, end: info.Size,
		cached: func() (*index, bool) { return r.indexes.Get(info.ID) },
		parse:  func(sealed []byte) (*index, error) { return parseIndex(r.keyring, info, sealed) },
		keep:   func(x *index) { r.indexes.Add(info.ID, x) },
	})
}

// readBlocks returns just the first block if that is cached.
func (r *Reader) readBlocks(ctx context.Context, info Info, x *index, first, count int) ([][]Row, error) {
	return load(ctx, r, info.ID, piece[[][]Row]{
		start: x.start(first), end: x.ends[first+count-1],
		cached: func() ([][]Row, bool) {
			rows, ok := r.blocks.Get(blockID{info.ID, first})
			return [][]Row{rows}, ok
		},
		parse: func(sealed []byte) ([][]Row, error) { return parseBlocks(r.keyring, info, x, first, count, sealed) },
		keep: func(blocks [][]Row) {
			if count <= mostCachedAtOnce {
				r.keep(info.ID, first, blocks)
			}
		},
	})
}

// A piece is some bytes of a table, and the cache of what they mean.
type piece[T any] struct {
	start, end int64
	cached     func() (T, bool)
	parse      func(sealed []byte) (T, error)
	keep       func(T)
}

// load shares one request among the callers who want the same piece.
func load[T any](ctx context.Context, r *Reader, id files.ID, p piece[T]) (none T, _ error) {
	if value, ok := p.cached(); ok {
		return value, nil
	}
	loaded := r.loading.DoChan(fmt.Sprint(id, p.start, p.end), func() (any, error) {
		// Without a second look, a caller who comes just as a request ends would make it again.
		if value, ok := p.cached(); ok {
			return value, nil
		}
		value, err := r.storage.Read(context.WithoutCancel(ctx), id, p.start, p.end-p.start, func(sealed []byte) (any, error) { return p.parse(sealed) })
		if err == nil {
			p.keep(value.(T))
		}
		return value, err
	})
	select {
	case result := <-loaded:
		if result.Err != nil {
			return none, fmt.Errorf("table %s: %w", id, result.Err)
		}
		return result.Val.(T), nil
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// Seek returns the sorted rows from a key on.
func Seek(rows []Row, key string) []Row {
	at, _ := slices.BinarySearchFunc(rows, key, func(r Row, key string) int { return strings.Compare(r.Key, key) })
	return rows[at:]
}

// Find returns a key's row among sorted ones.
func Find(rows []Row, key string) (_ Row, found bool) {
	rest := Seek(rows, key)
	if len(rest) == 0 || rest[0].Key != key {
		return Row{}, false
	}
	return rest[0], true
}
