package scrub

import (
	"context"

	"github.com/lrcpool/lrcpool/internal/store"
)

// CountObjects lists the whole pool.
func CountObjects(ctx context.Context, s *store.Store) (int64, error) {
	buckets, err := s.ListBuckets(ctx)
	if err != nil {
		return 0, err
	}
	var objects int64
	for _, bucket := range buckets {
		for options := (store.ListOptions{Limit: 1000}); ; {
			page, err := s.List(ctx, bucket.Name, options)
			if err != nil {
				return 0, err
			}
			objects += int64(len(page.Objects))
			if options.After = page.Next; page.Next == "" {
				break
			}
		}
	}
	return objects, nil
}
