package quorum

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
)

// PutDescriptor gives a bucket a descriptor, and then the second copy of any wrapped key in it.
// If a rotation has got there first, it takes both back.
func PutDescriptor(ctx context.Context, bucket member.Bucket, d *format.Descriptor) error {
	err := member.PutBytes(ctx, bucket, d.Mark().Name(), d.Encode())
	if d.WrappedKey == "" {
		return err
	} else if err == nil {
		return putWrapped(ctx, bucket, d)
	}
	// A write that fails may have been applied.
	return cmp.Or(err, retractIfRotated(ctx, bucket, d))
}

func putWrapped(ctx context.Context, bucket member.Bucket, d *format.Descriptor) error {
	err := member.PutBytes(ctx, bucket, d.WrappedKey.Name(d.Pool), nil)
	return cmp.Or(err, retractIfRotated(ctx, bucket, d))
}

// retractIfRotated follows every write of a wrapped key. A rotation writes its descriptor and then lists
// what to remove, so either it has seen that write, or this listing shows its descriptor.
func retractIfRotated(ctx context.Context, bucket member.Bucket, d *format.Descriptor) error {
	var all []*format.Descriptor
	err := Retrying(ctx, new(Member), func() error {
		return Relisting(func() (err error) {
			all, err = withOthers(ctx, bucket, d)
			return err
		})
	})
	if err != nil || slices.ContainsFunc(format.Unsuperseded(all), func(end *format.Descriptor) bool { return end.WrappedKey == d.WrappedKey }) {
		return err
	}
	return DeleteAll(ctx, bucket, []string{d.Mark().Name(), d.WrappedKey.Name(d.Pool)})
}

// withOthers returns d and those of a bucket's descriptors that may supersede it. It passes over damaged ones.
func withOthers(ctx context.Context, bucket member.Bucket, d *format.Descriptor) ([]*format.Descriptor, error) {
	c, err := ListControl(ctx, bucket)
	if err != nil {
		return nil, err
	}
	all := []*format.Descriptor{d}
	for _, mark := range c.Epochs {
		if mark.Pool != d.Pool || mark == d.Mark() || mark.Epoch < d.Floor {
			continue
		}
		if other, err := GetDescriptor(ctx, bucket, d.Keyring(), mark); err == nil {
			all = append(all, other)
		} else if !IsAnswer(err) || errors.Is(err, member.ErrNotFound) {
			return nil, err
		}
	}
	return all, nil
}

// ListWrapped returns a bucket's second copies of a pool's wrapped key. It makes no request for a plain pool.
func ListWrapped(ctx context.Context, bucket member.Bucket, poolID string) (copies []format.WrappedKey, _ error) {
	if !format.IsEncrypted(poolID) {
		return nil, nil
	}
	all, err := member.ListUpTo(ctx, bucket, format.WrappedPrefix(poolID), member.PageLimit)
	for _, entry := range all.Entries {
		if w, ok := format.ParseWrapped(poolID, entry.Name); ok {
			copies = append(copies, w)
		}
	}
	return copies, err
}

// KeepWrapped leaves a bucket with d's wrapped key in place of the copies that were listed. The
// caller must have seen since that listing that the bucket has no newer descriptor, whose copy it might be.
func KeepWrapped(ctx context.Context, bucket member.Bucket, d *format.Descriptor, listed []format.WrappedKey) (err error) {
	if d.WrappedKey != "" && !slices.Contains(listed, d.WrappedKey) {
		if err := putWrapped(ctx, bucket, d); err != nil {
			return err
		}
	}
	for _, w := range listed {
		if w != d.WrappedKey {
			err = errors.Join(err, bucket.Delete(ctx, w.Name(d.Pool)))
		}
	}
	return err
}
