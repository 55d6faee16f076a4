// Package manifest turns an LRCPool and its Secrets, from a file or from a
// cluster, into a validated pool.Config, and back.
package manifest

import (
	"errors"
	"fmt"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// MaxSize is far above any real manifest. It stops a mistaken -f at once.
const MaxSize = 16 << 20

// Parse reads the pool and its Secrets from a file's contents. It does not check
// that the code can be constructed.
func Parse(data []byte) (pool.Config, error) {
	file, err := ParseFile(data)
	return file.Config, err
}

// A File is a manifest both as the data plane needs it, and as it was written, which has its schedules and limits too.
type File struct {
	Config pool.Config
	Object *v1alpha1.LRCPool
}

// ParseFile is Parse that keeps the LRCPool.
func ParseFile(data []byte) (File, error) {
	file, err := decodeFile(data)
	if err != nil {
		return File{}, err
	}
	config, err := FromPool(file.pool, file.secret)
	return File{config, file.pool}, err
}

// ParseWithoutSecrets is Parse for a file that need not hold the Secrets. The
// result has no keys or certificates.
func ParseWithoutSecrets(data []byte) (pool.Config, error) {
	file, err := decodeFile(data)
	if err != nil {
		return pool.Config{}, err
	}
	return FromPool(file.pool, nil)
}

// problems collects what is wrong with a manifest, so that one run shows it all.
type problems []error

func (p *problems) addf(path, format string, args ...any) {
	p.add(fmt.Errorf("%s: %w", path, fmt.Errorf(format, args...)))
}

func (p *problems) add(errs ...error) {
	for _, err := range errs {
		if err != nil {
			*p = append(*p, printable{err})
		}
	}
}

func (p *problems) err() error {
	const shown = 10
	if all := *p; len(all) > shown {
		return errors.Join(append(all[:shown:shown], fmt.Errorf("and %d more problems", len(all)-shown))...)
	}
	return errors.Join(*p...)
}
