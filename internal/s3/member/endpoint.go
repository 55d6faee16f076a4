package member

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/lrcpool/lrcpool/internal/pool"
)

// standIn is the host that minio-go is given for one of AWS's. It would replace the real one from a table of its
// own, and has no option against that: with a dual-stack host, or with that of us-east-1 for a region that it lacks.
const standIn = "endpoint.invalid"

// newCore returns a client that sends every request to the endpoint, and the sender that it uses.
func newCore(endpoint *url.URL, backend pool.Backend, keys *credentials.Credentials, sender http.RoundTripper) (*minio.Core, http.RoundTripper, error) {
	region := cmp.Or(backend.Region, s3utils.GetRegionFromURL(*endpoint), defaultRegion)
	host := endpoint.Host
	if s3utils.IsAmazonEndpoint(*endpoint) {
		defaultPort := map[string]string{"http": ":80", "https": ":443"}[endpoint.Scheme]
		sender = readdressing{next: sender, host: strings.TrimSuffix(host, defaultPort), region: region, keys: keys}
		host = standIn
	}
	if backend.VirtualHost {
		sender = creatingByHost{next: sender, region: region, keys: keys}
	}
	core, err := minio.NewCore(host, &minio.Options{
		Creds:      keys,
		Secure:     endpoint.Scheme == "https",
		Region:     region,
		Transport:  sender,
		MaxRetries: 1, // minio-go counts the first attempt
		BucketLookupViaURL: func(_ url.URL, bucket string) minio.BucketLookupType {
			if backend.VirtualHost || s3utils.IsVirtualHostSupported(*endpoint, bucket) {
				return minio.BucketLookupDNS
			}
			return minio.BucketLookupPath
		},
	})
	return core, sender, err
}

// readdressing puts the real host in the place of standIn, and signs the request for it.
type readdressing struct {
	next         http.RoundTripper
	host, region string
	keys         *credentials.Credentials
}

func (r readdressing) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	request.Host = strings.TrimSuffix(request.URL.Host, standIn) + r.host
	request.URL.Host = request.Host
	if request.URL.Query().Has("X-Amz-Signature") {
		// The query of a presigned read holds nothing else.
		request.URL.RawQuery = ""
		request.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
	}
	return signAndSend(request, r.region, r.keys, r.next)
}

// creatingByHost moves the name of a bucket that is being made into the host. minio-go always puts it in the path.
type creatingByHost struct {
	next   http.RoundTripper
	region string
	keys   *credentials.Credentials
}

// newBucketKey has, in the context of the request that makes a bucket, its name.
type newBucketKey struct{}

func (c creatingByHost) RoundTrip(request *http.Request) (*http.Response, error) {
	bucket, creates := request.Context().Value(newBucketKey{}).(string)
	if !creates {
		return c.next.RoundTrip(request)
	}
	request = request.Clone(request.Context())
	request.Host = bucket + "." + request.URL.Host
	request.URL.Host, request.URL.Path = request.Host, "/"
	return signAndSend(request, c.region, c.keys, c.next)
}

func signAndSend(request *http.Request, region string, from *credentials.Credentials, next http.RoundTripper) (*http.Response, error) {
	keys, err := from.GetWithContext(&credentials.CredContext{Context: request.Context()})
	if err != nil {
		return nil, err
	}
	// The keys may have been rotated since minio-go asked for them.
	request.Header.Del("X-Amz-Security-Token")
	return next.RoundTrip(signer.SignV4(*request, keys.AccessKeyID, keys.SecretAccessKey, keys.SessionToken, region))
}
