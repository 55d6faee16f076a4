package pooltest

import (
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync"
	"testing"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/lrcpool/lrcpool/internal/pool"
)

// Intercept returns the backend as seen through handle, which may pass a request
// on to the real server or inject a fault.
func Intercept(t testing.TB, backend pool.Backend, handle func(w http.ResponseWriter, r *http.Request, server http.Handler)) pool.Backend {
	t.Helper()
	// The proxy keeps the Host header, and so the signature.
	proxy := httputil.NewSingleHostReverseProxy(endpointOf(t, backend))
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	transport := &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 64}
	t.Cleanup(transport.CloseIdleConnections)
	proxy.Transport, proxy.BufferPool = transport, buffers{}
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handle(w, r, proxy) }))
	t.Cleanup(front.Close)
	backend.Endpoint = front.URL
	return backend
}

// buffers spare a proxy 32 KiB of garbage for each answer.
type buffers struct{}

var spareBuffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

func (buffers) Get() []byte  { return spareBuffers.Get().(*[32 << 10]byte)[:] }
func (buffers) Put(b []byte) { spareBuffers.Put((*[32 << 10]byte)(b)) }

// Client returns an ordinary S3 client for a backend or a gateway.
func Client(t testing.TB, backend pool.Backend) *minio.Client {
	t.Helper()
	endpoint := endpointOf(t, backend)
	client, err := minio.New(endpoint.Host, &minio.Options{
		Creds:  credentials.NewStaticV4(backend.Keys.AccessKeyID, backend.Keys.SecretAccessKey, ""),
		Secure: endpoint.Scheme == "https", Region: "us-east-1", MaxRetries: 1,
	})
	if err != nil {
		t.Fatal(err)
	}
	return client
}

func endpointOf(t testing.TB, backend pool.Backend) *url.URL {
	t.Helper()
	endpoint, err := url.Parse(backend.Endpoint)
	if err != nil {
		t.Fatal(err)
	}
	return endpoint
}
