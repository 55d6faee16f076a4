package gateway

import (
	"cmp"
	"io"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/versity/versitygw/s3api/middlewares"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/engine/store"
)

const (
	// maxUploadBytes bounds one PUT, part or copy, as in S3.
	maxUploadBytes  = 5 << 30
	signatureLength = 64
)

// payload is bytes on their way into the store, with what is claimed of them.
type payload struct {
	body io.Reader
	size int64
	md5  []byte
	// claimed is the client's checksum, if any. The value of one in a trailer
	// is known only after verify.
	claimed store.Checksum
	trailer middlewares.ChecksumReader
	// sums are being computed, by algorithm; kept is the one to store.
	sums map[string]func() string
	kept string
}

// claimedPayload has what the headers claim of a body, and no body yet.
func (r *request) claimedPayload() (*payload, error) {
	algorithm, values, err := utils.ParseChecksumHeadersAndSdkAlgo(r.signed)
	if err != nil {
		return nil, err
	}
	p := &payload{size: r.ContentLength, claimed: store.Checksum{Algorithm: string(algorithm), Value: values[algorithm]}}
	p.md5, err = r.contentMD5()
	return p, err
}

// newPayload prepares the body of a PutObject or UploadPart.
func (r *request) newPayload() (*payload, error) {
	p, err := r.claimedPayload()
	if err != nil {
		return nil, err
	}
	p.body, err = r.signedBody()
	if err != nil {
		return nil, err
	}
	hash := r.Header.Get("X-Amz-Content-Sha256")
	if utils.IsStreamingPayload(hash) && r.signsBody {
		return p, r.decodeChunks(p, hash)
	}
	// Whatever looks chunked and is not decoded would be stored with its framing.
	switch {
	case strings.HasPrefix(hash, "STREAMING-"):
		return nil, notImplemented("x-amz-content-sha256: " + hash + " with this kind of signature")
	case r.Header.Get("X-Amz-Trailer") != "", r.Header.Get("X-Amz-Decoded-Content-Length") != "":
		return nil, badRequest("InvalidRequest", "x-amz-trailer and x-amz-decoded-content-length need a STREAMING- value in x-amz-content-sha256.")
	case r.Header.Get("Content-Length") == "":
		return nil, s3err.GetAPIError(s3err.ErrMissingContentLength)
	case p.size > maxUploadBytes:
		return nil, s3err.GetEntityTooLargeErr(p.size, maxUploadBytes)
	}
	return p, nil
}

func (r *request) decodeChunks(p *payload, hash string) error {
	var err error
	if p.size, err = utils.ParseDecodedContentLength(r.signed); err != nil {
		return err
	}
	if p.size < 0 {
		return invalidArgument("x-amz-decoded-content-length", r.Header.Get("X-Amz-Decoded-Content-Length"), "A length cannot be negative.")
	}
	if r.Header.Get("X-Amz-Trailer") != "" {
		p.trailer, _ = p.body.(middlewares.ChecksumReader)
		if p.trailer == nil || !strings.HasSuffix(hash, "-TRAILER") {
			return s3err.GetAPIError(s3err.ErrMalformedTrailer)
		}
		p.sums = map[string]func() string{p.claimed.Algorithm: p.trailer.Checksum}
	}
	// The signed decoder checks a chunk's signature when it meets the next one,
	// and would accept a body that stops short of the last, empty chunk.
	r.in.framed, r.in.errLimit = true, s3err.GetAPIError(s3err.ErrMalformedTrailer)
	if hash == "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" {
		// minio-go ends its checksum with a line feed, which S3 allows and the
		// decoder takes for part of the value.
		r.in.strayAt = r.ContentLength - int64(len("\n\r\nx-amz-trailer-signature:\r\n\r\n")+signatureLength)
	}
	p.body = &chunkReader{decoder: p.body, raw: &r.in}
	return nil
}

// options has the store keep the given checksum, and verify every claim before
// it commits. Call it before using p.body.
func (p *payload) options(attributes store.Attributes, checksum store.Checksum) (store.PutOptions, error) {
	if p.sums == nil {
		p.sums = map[string]func() string{}
	}
	for _, algorithm := range []string{p.claimed.Algorithm, checksum.Algorithm} {
		if algorithm == "" || p.sums[algorithm] != nil {
			continue
		}
		sum, err := newSummer(p.body, algorithm)
		if err != nil {
			return store.PutOptions{}, err
		}
		p.body, p.sums[algorithm] = sum, sum.Sum
	}
	p.kept, attributes.Checksum = checksum.Algorithm, checksum
	return store.PutOptions{Attributes: attributes, Verify: p.verify}, nil
}

func (p *payload) verify(md5 []byte, attributes *store.Attributes) error {
	if err := compareMD5(p.md5, md5); err != nil {
		return err
	}
	if p.trailer != nil {
		// The decoder has compared it, if it was there.
		if p.claimed.Value = p.trailer.Checksum(); p.claimed.Value == "" {
			return s3err.GetAPIError(s3err.ErrMalformedTrailer)
		}
	}
	if algorithm := p.claimed.Algorithm; algorithm != "" && p.sums[algorithm]() != p.claimed.Value {
		return s3err.GetChecksumBadDigestErr(types.ChecksumAlgorithm(algorithm))
	}
	attributes.Checksum.Value = p.sums[p.kept]()
	return nil
}

// chunkReader makes a well-behaved io.Reader of versitygw's chunk decoders.
type chunkReader struct {
	decoder io.Reader
	raw     *clientReader
	err     error
}

// maxChunkRead is small because the signed decoder moves the rest of its buffer
// down for every chunk in it.
const maxChunkRead = 128 << 10

// maxFraming is what one read may consume beside data. The unsigned decoder
// would buffer a trailer of any size.
const maxFraming = 32 << 10

func (c *chunkReader) Read(p []byte) (n int, err error) {
	defer func() {
		if recover() != nil { // a negative chunk size
			c.err = s3err.GetAPIError(s3err.ErrIncompleteBody)
			n, err = 0, c.err
		}
	}()
	for n == 0 && c.err == nil && len(p) > 0 {
		c.raw.limit = c.raw.bytes + maxChunkRead + maxFraming
		if n, c.err = c.decoder.Read(p[:min(len(p), maxChunkRead)]); c.err != nil {
			c.err = cmp.Or(c.raw.failure(), c.err) // the decoders hide the cause
		}
	}
	return n, c.err
}
