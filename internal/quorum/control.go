package quorum

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
)

// Relisting repeats a read that lists descriptors and then misses one. A rotation
// or a collection may have removed it in between, and has then left a newer one.
func Relisting(read func() error) error {
	for attempt := 1; ; attempt++ {
		if err := read(); attempt == Attempts || !errors.Is(err, member.ErrNotFound) {
			return err
		}
	}
}

func ListControl(ctx context.Context, bucket member.Bucket) (format.Control, error) {
	all, err := member.ListUpTo(ctx, bucket, format.ControlDir, 100*member.PageLimit)
	written := make(map[string]time.Time, len(all.Entries))
	for _, entry := range all.Entries {
		written[entry.Name] = entry.Modified
	}
	return format.ParseControl(all.Date, written), err
}

func GetDescriptor(ctx context.Context, bucket member.Bucket, k format.Keyring, mark format.EpochMark) (*format.Descriptor, error) {
	raw, err := member.GetBytes(ctx, bucket, mark.Name(), format.MaxDescriptorSize)
	if err != nil {
		return nil, err
	}
	d, err := format.ParseDescriptor(k, raw)
	if err == nil && d.Mark() != mark {
		return nil, fmt.Errorf("%w descriptor: it contradicts its name", format.ErrDamaged)
	}
	return d, err
}

// FirstData returns the first name with a prefix that lrcpool wrote in a data directory, or "".
func FirstData(ctx context.Context, bucket member.Bucket, prefix string) (name string, err error) {
	err = member.EachPage(ctx, bucket, prefix, func(page member.Page) (bool, error) {
		if i := slices.IndexFunc(page.Entries, func(entry member.Entry) bool { return format.IsData(entry.Name) }); i >= 0 {
			name = page.Entries[i].Name
		}
		return name == "", nil
	})
	return name, err
}

// DeleteAll removes names in no particular order.
func DeleteAll(ctx context.Context, bucket member.Bucket, names []string) error {
	return fn.Each(ctx, names, func(ctx context.Context, name *string) error {
		return Retrying(ctx, new(Member), func() error { return bucket.Delete(ctx, *name) })
	})
}
