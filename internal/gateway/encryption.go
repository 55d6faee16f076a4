package gateway

import (
	"encoding/xml"
	"net/http"
	"slices"

	"github.com/versity/versitygw/s3err"
)

// An encrypted pool is to clients a bucket with S3's default encryption, which cannot be turned off.
const (
	encryptionHeader = "X-Amz-Server-Side-Encryption"
	aes256           = "AES256"
)

// reportsEncryption are the operations whose answers have the header in S3.
var reportsEncryption = []string{
	"GetObject", "HeadObject", "PutObject", "CopyObject", "CreateMultipartUpload", "UploadPart", "UploadPartCopy", "CompleteMultipartUpload",
}

type encryptionRule struct {
	Algorithm string `xml:"ApplyServerSideEncryptionByDefault>SSEAlgorithm"`
}

func (r *request) reportEncryption(op *operation) {
	if r.store.Encrypted() && slices.Contains(reportsEncryption, op.name) {
		r.out.Header().Set(encryptionHeader, aes256)
	}
}

// unsupportedEncryption is unsupportedFeature for a request's encryptionHeader.
func (r *request) unsupportedEncryption(algorithm string) string {
	switch {
	case !r.store.Encrypted():
		return "server-side encryption (x-amz-server-side-encryption) in a pool without spec.encryption"
	case algorithm != aes256:
		return "server-side encryption other than " + aes256
	}
	return ""
}

func (r *request) getEncryption() error {
	if !r.store.Encrypted() {
		return absent("ServerSideEncryptionConfigurationNotFoundError", "The server side encryption configuration was not found")(r)
	}
	return fixed("ServerSideEncryptionConfiguration", struct{ Rule encryptionRule }{encryptionRule{aes256}})(r)
}

// putEncryption accepts the setting that is in force anyway.
func (r *request) putEncryption() error {
	var config struct{ Rule []encryptionRule }
	if err := xml.Unmarshal(r.document(), &config); r.store.Encrypted() && (err != nil || len(config.Rule) != 1) {
		return s3err.GetAPIError(s3err.ErrMalformedXML)
	}
	if !r.store.Encrypted() || config.Rule[0].Algorithm != aes256 {
		return notImplemented("server-side encryption other than " + aes256 + " in a pool with spec.encryption")
	}
	if err := r.requireTarget(); err != nil {
		return err
	}
	return r.reply(http.StatusOK)
}

// deleteEncryption changes nothing. In S3 too it only goes back to the default.
func (r *request) deleteEncryption() error {
	if err := r.requireBucket(); err != nil {
		return err
	}
	return r.reply(http.StatusNoContent)
}
