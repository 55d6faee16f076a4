package member

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/minio/minio-go/v7"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/signing"
)

const (
	defaultTimeout = 10 * time.Second
	defaultRegion  = "us-east-1"
	// Every member of a backend shares its connections.
	idleConnections = 512
	// A busy gateway holds a thousand connections, each with two such buffers.
	// Larger reads and writes bypass them.
	bufferSize = 8 << 10
)

// Options tune a Client.
type Options struct {
	// Timeout is how long a server may make no progress. Zero means 10 seconds.
	Timeout time.Duration
	// Locate, if set, gives the host:port to dial for the endpoint's own. The Host
	// header and the TLS name stay as written.
	Locate func(ctx context.Context, address string) string
	// Manifest, if set, gives the manifest in force, whose rotated keys the client takes up.
	Manifest func() pool.Config
}

// Client talks to one backend.
type Client struct {
	core *minio.Core
	// sender is how core's requests reach transport.
	sender    http.RoundTripper
	transport *http.Transport
	timeout   time.Duration
	// role is nil unless the backend has a web identity.
	role *signing.Role
	// written has the version IDs of the small files that were put last, by path.
	written *lru.Cache[string, string]
	// seaweed is set once a listing has shown that the server is SeaweedFS.
	seaweed atomic.Bool
}

// NewClient checks the backend's settings, and does no I/O.
func NewClient(backend pool.Backend, options Options) (*Client, error) {
	client, err := newClient(backend, options)
	if err != nil {
		return nil, fmt.Errorf("backend %q: %w", backend.Name, err)
	}
	return client, nil
}

func newClient(backend pool.Backend, options Options) (*Client, error) {
	timeout := cmp.Or(options.Timeout, defaultTimeout)
	endpoint, err := parseEndpoint(backend.Endpoint)
	if err != nil {
		return nil, err
	}
	tlsConfig, err := trusting(backend.CABundle)
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         resetting(&net.Dialer{Timeout: timeout}, options.Locate),
		TLSClientConfig:     tlsConfig,
		TLSHandshakeTimeout: timeout,
		MaxIdleConnsPerHost: idleConnections,
		// Below the usual servers' limits, so that a write seldom meets a closing connection.
		IdleConnTimeout:    15 * time.Second,
		ReadBufferSize:     bufferSize,
		WriteBufferSize:    bufferSize,
		DisableCompression: true,
	}
	var role *signing.Role
	keys := signing.Rotating(backend, options.Manifest)
	if backend.WebIdentity != (pool.WebIdentity{}) {
		if role, err = signing.NewRole(backend.WebIdentity, transport, timeout); err != nil {
			return nil, err
		}
		keys = role.Current
	} else if !signing.Complete(backend.Keys) {
		return nil, errors.New("no keys; its Secret needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	core, sender, err := newCore(endpoint, backend, signing.With(keys), guard{transport})
	if err != nil {
		return nil, fmt.Errorf("endpoint %q: %w", backend.Endpoint, err)
	}
	return &Client{core: core, sender: sender, transport: transport, timeout: timeout, role: role, written: fn.NewCache[string, string](rememberedWrites)}, nil
}

// resetting dials connections that end in a reset, even when this process is
// killed. Some servers take an orderly close for the end of a cut upload.
func resetting(dialer *net.Dialer, locate func(context.Context, string) string) func(ctx context.Context, network, address string) (net.Conn, error) {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		if locate != nil {
			address = locate(ctx, address)
		}
		conn, err := dialer.DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		if tcp, ok := conn.(*net.TCPConn); ok {
			_ = tcp.SetLinger(0) // only one of two defences
		}
		return blockConn{conn}, nil
	}
}

func parseEndpoint(text string) (*url.URL, error) {
	const want = "write it as https://host or http://host:port"
	endpoint, err := url.Parse(text)
	if err != nil || endpoint.User != nil {
		// It may hold a password, so it is not repeated.
		return nil, errors.New("the endpoint is not a plain URL; " + want)
	}
	web := endpoint.Scheme == "http" || endpoint.Scheme == "https"
	bare := (endpoint.Path == "" || endpoint.Path == "/") && endpoint.RawQuery == "" && endpoint.Fragment == ""
	if !web || !bare || endpoint.Host == "" {
		return nil, fmt.Errorf("endpoint %q: %s", text, want)
	}
	return endpoint, nil
}

func trusting(bundle []byte) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if len(bundle) == 0 {
		return config, nil
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM(bundle) {
		return nil, errors.New("the CA bundle holds no PEM certificate")
	}
	config.RootCAs = roots
	return config, nil
}

// Bucket returns the member at a bucket and prefix.
func (c *Client) Bucket(bucket, prefix string) Bucket {
	return &s3Bucket{client: c, bucket: bucket, prefix: prefix}
}

// String is the bucket's address.
func (b *s3Bucket) String() string {
	return b.client.core.EndpointURL().JoinPath(b.bucket, b.prefix).String()
}

// Close drops idle connections. Requests in flight finish.
func (c *Client) Close() { c.transport.CloseIdleConnections() }
