package archive

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/url"
	"os"
	"path"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// S3 says how to reach a bucket. What is empty comes from the usual AWS_ environment
// variables, and from nowhere else: no file is read and no metadata service is asked.
type S3 struct {
	Endpoint, Region     string
	AccessKey, SecretKey string
}

type bucket struct {
	client       *minio.Client
	name, prefix string
}

func openBucket(location string, s S3) (*bucket, error) {
	name, prefix, _ := strings.Cut(location, "/")
	if err := s3utils.CheckValidBucketName(name); err != nil {
		return nil, err
	}
	endpoint, err := url.Parse(cmp.Or(s.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com"))
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || strings.Trim(endpoint.Path, "/") != "" {
		return nil, errors.New("the S3 endpoint must be http:// or https:// and a host")
	}
	var session string
	if s.AccessKey == "" && s.SecretKey == "" {
		s.AccessKey, s.SecretKey, session = os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"), os.Getenv("AWS_SESSION_TOKEN")
	}
	if s.AccessKey == "" || s.SecretKey == "" {
		return nil, errors.New("a bucket needs an access key and its secret, as flags or in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	client, err := minio.New(endpoint.Host, &minio.Options{
		Creds:      credentials.NewStaticV4(s.AccessKey, s.SecretKey, session),
		Secure:     endpoint.Scheme == "https",
		Region:     cmp.Or(s.Region, os.Getenv("AWS_REGION"), "us-east-1"),
		MaxRetries: 3,
	})
	return &bucket{client: client, name: name, prefix: strings.Trim(prefix, "/")}, err
}

func (b *bucket) put(ctx context.Context, name string, content io.Reader, size int64) error {
	// Content-MD5 is the one checksum that every compatible store knows.
	_, err := b.client.PutObject(ctx, b.name, path.Join(b.prefix, name), content, size,
		minio.PutObjectOptions{ContentType: "application/vnd.apache.parquet", SendContentMd5: true, DisableContentSha256: true})
	return err
}

func (b *bucket) get(ctx context.Context, name string) (io.ReadCloser, error) {
	return b.client.GetObject(ctx, b.name, path.Join(b.prefix, name), minio.GetObjectOptions{})
}
