//go:build clients

package clients

import (
	"bytes"
	"io"
	"os"
	"path/filepath"

	"github.com/aws/aws-sdk-go-v2/aws"
	awscredentials "github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/lrcpool/lrcpool/internal/gateway"
)

type sdk struct {
	session
	s3 *s3.Client
}

func newSDK(s session) client {
	// The checksum settings are the ones that config.LoadDefaultConfig gives,
	// which would also read the machine's AWS files.
	return sdk{s, s3.NewFromConfig(aws.Config{
		Region:                     gateway.Region,
		BaseEndpoint:               &s.URL,
		Credentials:                awscredentials.NewStaticCredentialsProvider(s.Access.Keys.AccessKeyID, s.Access.Keys.SecretAccessKey, ""),
		HTTPClient:                 s.HTTP,
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,
	}, func(o *s3.Options) { o.DisableLogOutputChecksumValidationSkipped = true })}
}

func (c sdk) makeBucket() {
	_, err := c.s3.CreateBucket(c.t.Context(), &s3.CreateBucketInput{Bucket: &c.bucket})
	check(c.t, err)
}

func (c sdk) keys() (keys []string) {
	pages := s3.NewListObjectsV2Paginator(c.s3, &s3.ListObjectsV2Input{Bucket: &c.bucket, MaxKeys: new(int32(50))})
	for pages.HasMorePages() {
		page, err := pages.NextPage(c.t.Context())
		check(c.t, err)
		for _, object := range page.Contents {
			keys = append(keys, *object.Key)
		}
	}
	return keys
}

func (c sdk) upload(dir string) {
	files := readTree(c.t, dir)
	var stale []types.ObjectIdentifier
	for _, key := range c.keys() {
		if _, ok := files[key]; !ok {
			stale = append(stale, types.ObjectIdentifier{Key: &key})
		}
	}
	if stale != nil {
		_, err := c.s3.DeleteObjects(c.t.Context(), &s3.DeleteObjectsInput{Bucket: &c.bucket, Delete: &types.Delete{Objects: stale}})
		check(c.t, err)
	}
	for key, content := range files {
		_, err := transfermanager.New(c.s3).UploadObject(c.t.Context(),
			&transfermanager.UploadObjectInput{Bucket: &c.bucket, Key: &key, Body: bytes.NewReader(content)})
		check(c.t, err)
	}
}

func (c sdk) download(dir string) {
	for _, key := range c.keys() {
		object, err := transfermanager.New(c.s3).GetObject(c.t.Context(), &transfermanager.GetObjectInput{Bucket: &c.bucket, Key: &key})
		check(c.t, err)
		content, err := io.ReadAll(object.Body)
		check(c.t, err)
		name := filepath.Join(dir, key)
		check(c.t, os.MkdirAll(filepath.Dir(name), 0o700))
		check(c.t, os.WriteFile(name, content, 0o600))
	}
}

type minioGo struct {
	session
	s3 *minio.Client
}

func newMinio(s session) client {
	connection, err := minio.New(s.Address, &minio.Options{
		Creds:     credentials.NewStaticV4(s.Access.Keys.AccessKeyID, s.Access.Keys.SecretAccessKey, ""),
		Secure:    s.authority != "",
		Transport: s.HTTP.Transport,
	})
	check(s.t, err)
	return minioGo{s, connection}
}

func (c minioGo) makeBucket() {
	check(c.t, c.s3.MakeBucket(c.t.Context(), c.bucket, minio.MakeBucketOptions{}))
}

func (c minioGo) objects() <-chan minio.ObjectInfo {
	return c.s3.ListObjects(c.t.Context(), c.bucket, minio.ListObjectsOptions{Recursive: true})
}

func (c minioGo) upload(dir string) {
	for failure := range c.s3.RemoveObjects(c.t.Context(), c.bucket, c.objects(), minio.RemoveObjectsOptions{}) {
		check(c.t, failure.Err)
	}
	for key := range readTree(c.t, dir) {
		_, err := c.s3.FPutObject(c.t.Context(), c.bucket, key, filepath.Join(dir, key), minio.PutObjectOptions{})
		check(c.t, err)
	}
}

func (c minioGo) download(dir string) {
	for object := range c.objects() {
		check(c.t, object.Err)
		check(c.t, c.s3.FGetObject(c.t.Context(), c.bucket, object.Key, filepath.Join(dir, object.Key), minio.GetObjectOptions{}))
	}
}
