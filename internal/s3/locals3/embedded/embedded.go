// Package embedded lets the program that imports it be a server of package
// locals3. It is apart because versitygw doubles the time of a link.
package embedded

import (
	"os"
	"path/filepath"

	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/backend/meta"
	"github.com/versity/versitygw/backend/posix"
	"github.com/versity/versitygw/s3api"
	"github.com/versity/versitygw/s3api/middlewares"

	"github.com/lrcpool/lrcpool/internal/s3/locals3"
)

const maxConnections = 1 << 16

func init() {
	locals3.ServeIfChild(serve)
	locals3.Executable = os.Executable
}

func serve(s locals3.Settings, ready func()) error {
	backend, err := openBackend(s.Dir, s.Versioned)
	if err != nil {
		return err
	}
	server, err := s3api.New(backend, middlewares.RootUserConfig{Access: s.AccessKey, Secret: s.SecretKey}, locals3.Region,
		auth.NewIAMServiceSingle(auth.Account{Access: s.AccessKey, Secret: s.SecretKey, Role: auth.RoleAdmin}),
		nil, nil, nil, nil,
		s3api.WithQuiet(), s3api.WithKeepAlive(), s3api.WithMpMaxParts(10_000),
		s3api.WithConcurrencyLimiter(maxConnections, maxConnections),
		s3api.WithHostStyle(locals3.Domain), s3api.WithOnListen(ready))
	if err != nil {
		return err
	}
	return server.ServeMultiPort([]string{s.Address})
}

// openBackend keeps metadata in extended attributes, or else in files apart.
func openBackend(dir string, versioned bool) (*posix.Posix, error) {
	root := filepath.Join(dir, locals3.BucketsDir)
	options := posix.PosixOpts{CopyObjectThreshold: 5 << 30}
	if versioned {
		options.VersioningDir = filepath.Join(dir, locals3.VersionsDir)
	}
	if xattrs := (meta.XattrMeta{}); xattrs.Test(root) == nil {
		return posix.New(root, xattrs, options)
	}
	sidecar, err := meta.NewSideCar(filepath.Join(dir, locals3.MetadataDir))
	if err != nil {
		return nil, err
	}
	return posix.New(root, sidecar, options)
}
