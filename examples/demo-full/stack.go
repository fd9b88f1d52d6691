package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
)

// stack is the running programs.
type stack struct {
	dir        string
	adminToken string
	vendorKey  ed25519.PrivateKey // signs licences
	quotaweir  *launch.Quotaweir
	public     string // the address of its public listener
	envoy      *launch.Envoy
	stops      []func()
}

func (s *stack) stop() {
	for _, stop := range slices.Backward(s.stops) {
		stop()
	}
}

func (s *stack) start() error {
	root, err := launch.Root()
	if err != nil {
		return err
	}
	if s.dir, err = os.MkdirTemp("", "quotaweir-demo-"); err != nil {
		return err
	}
	s.stops = append(s.stops, func() { _ = os.RemoveAll(s.dir) })
	licenceKey, err := s.writeVendorKey()
	if err != nil {
		return err
	}
	redis, redisAddr, err := launch.StartRedis()
	if err != nil {
		return err
	}
	s.stops = append(s.stops, redis.Kill)
	postgres, err := launch.StartPostgres()
	if err != nil {
		return err
	}
	s.stops = append(s.stops, postgres.Remove)

	s.adminToken = rand.Text()
	port, err := launch.FreePort()
	if err != nil {
		return err
	}
	s.public = launch.Addr(port)
	s.quotaweir, err = launch.StartQuotaweir([]string{"QUOTAWEIR_ADMIN_TOKEN=" + s.adminToken, "QUOTAWEIR_PUBLIC=" + s.public},
		"--policy", filepath.Join(root, "examples", "demo-full", "platform.yaml"), "--redis", "redis://"+redisAddr,
		"--store-timeout", "10s", "--postgres", postgres.URL("postgres", "postgres"), "--license-key", licenceKey)
	if err != nil {
		return err
	}
	s.stops = append(s.stops, s.quotaweir.Kill)

	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "hello") }))
	s.stops = append(s.stops, backend.Close)
	s.envoy, err = launch.StartEnvoyFile(filepath.Join(root, "examples", "demo", "envoy.yaml"), map[int]int{
		launch.QuotaweirPort: s.quotaweir.GRPCPort,
		launch.BackendPort:   backend.Listener.Addr().(*net.TCPAddr).Port,
	})
	if err != nil {
		return err
	}
	s.stops = append(s.stops, s.envoy.Kill)
	return nil
}

func (s *stack) writeVendorKey() (path string, err error) {
	public, private, errKey := ed25519.GenerateKey(nil)
	der, errDER := x509.MarshalPKIXPublicKey(public)
	s.vendorKey, path = private, filepath.Join(s.dir, "vendor.pub")
	return path, errors.Join(errKey, errDER, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}), 0o600))
}

type object = map[string]any

// post calls the ledger as its administrator, and returns the secret in the answer, if there is one.
func (s *stack) post(ctx context.Context, path string, request object) (secret string, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return "", err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.quotaweir.URL+path, bytes.NewReader(body))
	if err != nil {
		return "", err
	}
	req.Header.Set("Authorization", "Bearer "+s.adminToken)
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	if body, err = io.ReadAll(resp.Body); err != nil {
		return "", err
	}
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("POST %s: %s: %s", path, resp.Status, body)
	}
	var answer struct {
		Secret string `json:"secret"`
	}
	err = json.Unmarshal(body, &answer)
	return answer.Secret, err
}
