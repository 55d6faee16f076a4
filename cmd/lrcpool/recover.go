package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"sigs.k8s.io/yaml"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/awsenv"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// keyVariable keeps the key out of the arguments, which every user of a machine can see.
const keyVariable = "LRCPOOL_ENCRYPTION_KEY"

type recoverFlags struct {
	endpoint, bucket, prefix, region, caBundle string
	virtualHost                                bool
	output                                     *outputFormat
}

func newRecoverCommand() *cobra.Command {
	var f recoverFlags
	cmd := &cobra.Command{
		Use:   "recover --endpoint URL --bucket NAME",
		Short: "Print the pool's manifest from any one member",
		Long: `Recover prints a pool's manifest from any one of its members, and changes
nothing. It takes that backend's keys from AWS_ACCESS_KEY_ID,
AWS_SECRET_ACCESS_KEY and any AWS_SESSION_TOKEN, or else a web identity from
AWS_WEB_IDENTITY_TOKEN_FILE, AWS_ENDPOINT_URL_STS and any AWS_ROLE_ARN. Members
hold no keys, so add a Secret for each backend to the manifest; "lrcpool serve"
then gives every object back.

An encrypted pool also needs its key, in LRCPOOL_ENCRYPTION_KEY, which proves
that the member has not made the manifest up. The key is not printed.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.output = addOutputFlag(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.endpoint, "endpoint", "", "`URL` of the member's backend")
	flags.StringVar(&f.bucket, "bucket", "", "`name` of the member's bucket")
	flags.StringVar(&f.prefix, "prefix", "", "the member's prefix, if it has one")
	flags.StringVar(&f.region, "region", "", "the backend's region (default $AWS_REGION or $AWS_DEFAULT_REGION)")
	flags.BoolVar(&f.virtualHost, "virtual-host", false, "put the bucket's name in the host, as the backend's virtualHost does")
	flags.StringVar(&f.caBundle, "ca-bundle", "", "PEM `file` with the backend's CA (default $AWS_CA_BUNDLE)")
	return cmd
}

func (f *recoverFlags) backend() (backend pool.Backend, err error) {
	backend = pool.Backend{
		Name: f.bucket, Endpoint: f.endpoint, VirtualHost: f.virtualHost,
		Region: cmp.Or(f.region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
	}
	if f.endpoint == "" || f.bucket == "" {
		return backend, errors.New("name any one member with --endpoint URL and --bucket NAME")
	}
	if backend.Keys, backend.WebIdentity, err = awsenv.Credentials(); err != nil {
		return backend, err
	}
	if path := cmp.Or(f.caBundle, os.Getenv("AWS_CA_BUNDLE")); path != "" && (strings.HasPrefix(f.endpoint, "https:") || strings.HasPrefix(backend.WebIdentity.STSEndpoint, "https:")) {
		if backend.CABundle, err = os.ReadFile(path); err != nil {
			return backend, fmt.Errorf("CA bundle: %w", err)
		}
	}
	_, err = member.NewClient(backend, member.Options{})
	return backend, err
}

// explainKey speaks of the variable, since there is no manifest yet.
func explainKey(err error) error {
	switch {
	case errors.Is(err, admin.ErrKeyNeeded):
		return invalid(fmt.Errorf("the pool is encrypted; put its key in %s", keyVariable))
	case errors.Is(err, admin.ErrWrongKey):
		return invalid(fmt.Errorf("the key in %s does not open what this member holds; if it is the pool's key, try another member", keyVariable))
	case errors.Is(err, admin.ErrNotEncrypted):
		return invalid(fmt.Errorf("%s is set, but this member holds a pool that is not encrypted; unset it, or if yours is, try another member", keyVariable))
	}
	return err
}

func (f *recoverFlags) run(cmd *cobra.Command) error {
	backend, err := f.backend()
	if err != nil {
		return invalid(err)
	}
	var given *pool.Encryption
	if text := os.Getenv(keyVariable); text != "" {
		given = new(pool.Encryption)
		if given.Key, err = pool.ParseKey(text); err != nil {
			return invalid(fmt.Errorf("%s: %w", keyVariable, err))
		}
	}
	prefix := f.prefix
	if prefix != "" && !strings.HasSuffix(prefix, "/") {
		prefix += "/"
	}
	logger := newLogger(cmd)
	config, err := admin.Recover(cmd.Context(), backend, f.bucket, prefix, given, jobOptions(logger))
	if err != nil {
		return explainKey(err)
	}
	recorded := slices.IndexFunc(config.Backends, func(b pool.Backend) bool {
		return strings.TrimSuffix(b.Endpoint, "/") == strings.TrimSuffix(backend.Endpoint, "/")
	})
	if recorded >= 0 {
		config.Backends[recorded].CABundle, config.Backends[recorded].WebIdentity = backend.CABundle, backend.WebIdentity
		config.Backends[recorded].VirtualHost = backend.VirtualHost
	} else {
		logger.Warn("the members record other endpoints than the one given; change in the manifest those that cannot be reached from here")
	}
	// A manifest that pins an older format is refused by every command that writes.
	if config.Format < format.Log {
		config.Format = 0
	}
	text, err := manifest.Render(config)
	if err != nil {
		return err
	}
	object, err := yaml.YAMLToJSON(text)
	if err != nil {
		return err
	}
	return f.output.print(cmd, json.RawMessage(object), func(w io.Writer) error {
		_, err := w.Write(text)
		return err
	})
}
