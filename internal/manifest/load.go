// Package manifest turns an LRCPool and its Secrets, from a file or from a
// cluster, into a validated pool.Config, and back.
package manifest

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/lrcpool/lrcpool/internal/pool"
)

// maxFileSize is far above any real manifest. It stops a mistaken -f at once.
const maxFileSize = 16 << 20

// Load reads the pool and its Secrets from a file, or from stdin if path is
// "-". It does not check that the code can be constructed.
func Load(path string) (pool.Config, error) { return load(path, Parse) }

// LoadWithoutSecrets is Load for a file that need not hold the Secrets. The
// result has no keys or certificates.
func LoadWithoutSecrets(path string) (pool.Config, error) { return load(path, ParseWithoutSecrets) }

// Parse is Load for a file's contents.
func Parse(data []byte) (pool.Config, error) {
	file, err := decodeFile(data)
	if err != nil {
		return pool.Config{}, err
	}
	return FromPool(file.pool, file.secret)
}

// ParseWithoutSecrets is LoadWithoutSecrets for a file's contents.
func ParseWithoutSecrets(data []byte) (pool.Config, error) {
	file, err := decodeFile(data)
	if err != nil {
		return pool.Config{}, err
	}
	return FromPool(file.pool, nil)
}

func load(path string, parse func([]byte) (pool.Config, error)) (pool.Config, error) {
	name, input := "stdin", os.Stdin
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return pool.Config{}, err
		}
		defer func() { _ = file.Close() }()
		name, input = path, file
	}
	data, err := io.ReadAll(io.LimitReader(input, maxFileSize+1))
	if err != nil {
		return pool.Config{}, err
	}
	config, err := parse(data)
	if err != nil {
		return pool.Config{}, fmt.Errorf("%s: %w", name, err)
	}
	return config, nil
}

// problems collects what is wrong with a manifest, so that one run shows it all.
type problems []error

func (p *problems) addf(path, format string, args ...any) {
	*p = append(*p, fmt.Errorf("%s: %w", path, fmt.Errorf(format, args...)))
}

func (p *problems) err() error {
	const shown = 10
	if all := *p; len(all) > shown {
		return errors.Join(append(all[:shown:shown], fmt.Errorf("and %d more problems", len(all)-shown))...)
	}
	return errors.Join(*p...)
}
