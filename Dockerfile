FROM --platform=$BUILDPLATFORM golang:1.26 AS build
# The image may hold an older patch release than go.mod asks for.
ENV GOTOOLCHAIN=auto CGO_ENABLED=0
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION=dev
# Run by the name ratelimit, the binary takes the place of envoyproxy/ratelimit.
RUN GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /out/quotaweir ./cmd/quotaweir \
    && ln -s quotaweir /out/ratelimit

# Certificate authorities, time zones and /tmp; no shell.
FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /out/ /bin/
USER 65532:65532
EXPOSE 8080 8081
HEALTHCHECK --interval=10s --timeout=3s CMD ["/bin/quotaweir", "probe"]
ENTRYPOINT ["/bin/quotaweir"]
# The listeners are flags: as QUOTAWEIR_* variables they would beat the PORT and GRPC_PORT of /bin/ratelimit.
CMD ["serve", "--policy=/etc/quotaweir/policy", "--grpc=:8081", "--http=:8080"]
