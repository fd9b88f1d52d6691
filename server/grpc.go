package server

import (
	"context"
	"crypto/tls"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	"github.com/quotaweir/quotaweir/internal/bound"
	"github.com/quotaweir/quotaweir/internal/grpctune"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

func (s *Server) grpcListener() *listener {
	return &listener{
		name: grpcName, addr: s.opts.GRPC, spendsQuota: true,
		serve: s.grpc.Serve,
		drain: s.health.Shutdown,
		stop: func(ctx context.Context) {
			defer context.AfterFunc(ctx, s.grpc.Stop)()
			s.grpc.GracefulStop()
		},
	}
}

func (s *Server) grpcOptions() []grpc.ServerOption {
	options := append(grpctune.Options(),
		grpc.ForceServerCodecV2(wire.Codec{}),
		grpc.MaxRecvMsgSize(bound.Message),
		grpc.MaxHeaderListSize(maxHeaderBytes),
		// grpc-go's default hangs up on a proxy that pings more often than every 5 minutes.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 500 * time.Millisecond, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 2 * time.Minute, MaxConnectionAge: s.opts.MaxConnectionAge}),
		grpc.ConnectionTimeout(20*time.Second),
		// A stream that is cut off still settles its reservation before the store closes.
		grpc.WaitForHandlers(true),
	)
	if s.opts.TLS != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(s.tlsConfig(tls.RequireAndVerifyClientCert, "h2"))))
	}
	return options
}
