package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"strings"
	"sync/atomic"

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
	name, prefix string
	host         string
	options      minio.Options
	at           atomic.Pointer[regional]
}

// regional is a client that signs for one region, which is empty until it is found.
type regional struct {
	*minio.Client
	region string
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
	b := &bucket{name: name, prefix: strings.Trim(prefix, "/"), host: endpoint.Host, options: minio.Options{
		Creds:      credentials.NewStaticV4(s.AccessKey, s.SecretKey, session),
		Secure:     endpoint.Scheme == "https",
		MaxRetries: 3,
	}}
	return b, b.moveTo(cmp.Or(s.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")))
}

func (b *bucket) moveTo(region string) error {
	options := b.options
	options.Region = region
	client, err := minio.New(b.host, &options)
	if err == nil {
		b.at.Store(&regional{client, region})
	}
	return err
}

// inRegion makes a call in the bucket's region. A setting is only the first guess, since
// a cluster sets the variables to its own region: a refusal that names another is followed.
func (b *bucket) inRegion(ctx context.Context, call func(*minio.Client) error) error {
	if b.at.Load().region == "" {
		if err := b.locate(ctx); err != nil {
			return err
		}
	}
	at := b.at.Load()
	err := call(at.Client)
	if named := minio.ToErrorResponse(err).Region; named != "" && named != at.region && b.moveTo(named) == nil {
		return call(b.at.Load().Client)
	}
	return err
}

func (b *bucket) locate(ctx context.Context) error {
	region, err := b.at.Load().GetBucketLocation(ctx, b.name)
	refusal := minio.ToErrorResponse(err)
	switch status := refusal.StatusCode; {
	case err == nil:
	case status == 0, status >= http.StatusInternalServerError && status != http.StatusNotImplemented:
		return fmt.Errorf("find the bucket's region: %w", err)
	default: // the key may not ask, or the store has no regions
		region = cmp.Or(refusal.Region, "us-east-1")
	}
	return b.moveTo(region)
}

func (b *bucket) put(ctx context.Context, name string, content *io.SectionReader) error {
	// Content-MD5 is the one checksum that every compatible store knows.
	options := minio.PutObjectOptions{ContentType: "application/vnd.apache.parquet", SendContentMd5: true, DisableContentSha256: true}
	return b.inRegion(ctx, func(c *minio.Client) error {
		_, err := c.PutObject(ctx, b.name, path.Join(b.prefix, name), io.NewSectionReader(content.Outer()), content.Size(), options)
		return err
	})
}

func (b *bucket) get(ctx context.Context, name string) (object io.ReadCloser, err error) {
	err = b.inRegion(ctx, func(c *minio.Client) error {
		object, err = c.GetObject(ctx, b.name, path.Join(b.prefix, name), minio.GetObjectOptions{})
		return err
	})
	return object, err
}

func (b *bucket) remove(ctx context.Context, name string) error {
	return b.inRegion(ctx, func(c *minio.Client) error {
		return c.RemoveObject(ctx, b.name, path.Join(b.prefix, name), minio.RemoveObjectOptions{})
	})
}
